"""`max_time`, mostly on a clock that counts work, so that no test depends on the machine."""

from unittest.mock import Mock

import pytest
import torch

import torchkmu
from tests import oracle
from tests.oracle import check, randn
from tests.search.runs import run_on
from torchkmu._compute import onednn
from torchkmu._search import portions, settings, solve
from torchkmu._search.clock import Clock


@pytest.mark.parametrize("init", ["k-means++", "greedy-k-means++"])
@pytest.mark.parametrize("n", [3000, 70_000])
def test_with_no_time_at_all_the_result_is_still_sound(n, init):
    data = randn(n, 4)
    check(result := torchkmu.fit(data, 40, max_time=0, init=init, n_init=5, seed=0), data)
    assert (result.stop_reason, result.history) == ("max_time", ())
    assert result.counts.min() > 0


@pytest.mark.parametrize("distinct", [7, 39])
def test_with_no_time_at_all_rare_rows_still_get_the_spare_centers(distinct):
    data = torch.cat([torch.zeros(300_000, 4), randn(distinct - 1, 4) / 1000, torch.ones(1, 4)])
    with pytest.warns(UserWarning, match="distinct rows"):
        result = torchkmu.fit(data, 41, max_time=0, seed=0)
    check(result, data)
    assert result.sse == 0


@pytest.fixture
def now(monkeypatch):
    """The time, in a list, on a clock that counts work."""
    now, charge = [0.0], Clock.charge

    def tick(clock, work):
        now[0] += work / 1e10
        charge(clock, work)

    monkeypatch.setattr(Clock, "charge", tick)
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    return now


def test_a_fit_ends_near_its_deadline(now):
    data, sses = randn(60_000, 16), []
    for deadline in (0.5, 1, 2):
        now[0] = 0.0
        check(result := torchkmu.fit(data, 128, effort="best", max_time=deadline, seed=0), data)
        assert 0.5 * deadline < now[0] < 1.02 * deadline  # a step that has begun is finished
        sses.append(result.sse)
    assert sses == sorted(sses, reverse=True)


@pytest.mark.parametrize("deadline", [0.22, 0.24, 0.26])
def test_with_few_centers_a_larger_sample_is_cut_to_the_time_for_summing_it(
    now, monkeypatch, deadline
):
    monkeypatch.setattr(solve, "finish", finish := Mock(wraps=solve.finish))
    torchkmu.fit(randn(30_000, 64), 16, max_time=deadline, seed=0)
    assert finish.call_args.args[0].budget.clock.left > -1e8


@pytest.mark.parametrize(("deadline", "rounds"), [(0.28, 0), (0.45, 1)])
def test_with_few_centers_a_round_needs_time_for_its_splits(now, deadline, rounds):
    result = torchkmu.fit(randn(12_000, 256), 16, max_time=deadline, seed=0)
    assert len(result.history) == rounds


@pytest.fixture
def began(now, monkeypatch):
    """When the search of each larger sample began, on the clock `now`."""
    began, resume = [], solve.resume
    monkeypatch.setattr(solve, "resume", lambda *args: began.append(now[0]) or resume(*args))
    return began


def test_fits_of_samples_leave_most_of_a_short_time_to_the_last_search(began):
    torchkmu.fit(randn(60_000, 16), 128, max_time=1, seed=0)
    assert began[-1] < 0.4


def test_rounds_that_a_sample_earns_leave_time_for_all_rows(began):
    result = torchkmu.fit(oracle.unequal_groups(256, 256), 256, max_time=3, seed=0)
    assert began[-1] < 2.2
    assert result.stop_reason == "max_time"


def hurried(now, deadline, effort="balanced", n=12_000):
    """Under the clock `now`, which stands still for the final labels."""
    now[0], data = 0.0, randn(n, 24) @ randn(24, 256)
    check(result := torchkmu.fit(data, 512, effort=effort, max_time=deadline, seed=0), data)
    assert result.stop_reason == "max_time"
    return result


@pytest.mark.parametrize("effort", ["balanced", "best"])
def test_a_short_time_is_spent_as_a_lesser_effort_would(now, monkeypatch, effort):
    hasty = hurried(now, 1, effort)
    monkeypatch.setattr(settings, "HASTE", {})
    assert hasty.sse < 0.997 * hurried(now, 1, effort).sse


def test_too_little_time_for_a_round_goes_to_steps(now):
    least, short = hurried(now, 0), hurried(now, 0.75)
    assert short.history == ()
    assert short.sse < 0.98 * least.sse


def test_with_no_time_for_more_rows_the_first_sample_gets_the_last_search(now):
    assert hurried(now, 1.2, n=30_000).history


def test_with_no_time_at_all_a_sample_still_gets_a_step(now, monkeypatch):
    graced = hurried(now, 0, n=30_000)
    monkeypatch.setattr("torchkmu._search.clock.GRACE", 0)
    assert graced.sse < 0.995 * hurried(now, 0, n=30_000).sse


def with_rare_rows():
    """Six large groups and forty lone rows. With a center for each, the mean error is under 8."""
    groups = randn(300_000, 8) + 100 * randn(6, 8, seed=1).repeat(50_000, 1)
    return torch.cat([groups, 100 * randn(40, 8, seed=2)])


@pytest.mark.parametrize(
    ("effort", "deadline"), [("balanced", 1.5), ("balanced", 4), ("best", 3), ("best", 16)]
)
def test_a_sample_that_has_missed_rows_is_replaced_while_there_is_time(now, effort, deadline):
    data = with_rare_rows()
    check(result := torchkmu.fit(data, 52, effort=effort, max_time=deadline, seed=0), data)
    assert result.sse < 7.5 * len(data)
    assert result.stop_reason == "max_time"
    assert now[0] < deadline


@pytest.mark.parametrize(
    ("rows", "deadline"),
    [(with_rare_rows, 0.7), (with_rare_rows, 100), (lambda: randn(300_000, 8), 3)],
    ids=["no time for it", "time for it later", "a fair sample"],
)
def test_otherwise_all_rows_are_labeled_only_at_the_end(now, monkeypatch, rows, deadline):
    monkeypatch.setattr(solve, "label", Mock(wraps=solve.label))
    torchkmu.fit(rows(), 52, max_time=deadline, seed=0)
    assert not solve.label.called


def test_a_distant_deadline_changes_nothing(now):
    data = randn(20_000, 16)
    free, bound = (torchkmu.fit(data, 64, max_time=time, seed=0) for time in (None, 100))
    assert torch.equal(free.centers, bound.centers)


@pytest.mark.parametrize("multiple", [0.5, 1.05, 1.3, 100])
def test_a_deadline_changes_nothing_or_is_named_as_the_reason(now, multiple):
    data = randn(20_000, 16)
    free = torchkmu.fit(data, 64, effort="fast", seed=0)
    deadline, now[0] = multiple * now[0], 0.0
    bound = torchkmu.fit(data, 64, effort="fast", max_time=deadline, seed=0)
    unchanged = torch.equal(free.centers, bound.centers)
    assert unchanged == (bound.stop_reason != "max_time")
    assert unchanged or multiple < 1.3


@pytest.mark.parametrize("effort", oracle.EFFORTS)
@pytest.mark.parametrize(("data", "k"), [(randn(3000, 4), 20), (oracle.blobs(25, 200)[0], 40)])
def test_a_deadline_that_only_shortens_the_last_steps_is_named_too(now, data, k, effort):
    free = torchkmu.fit(data, k, effort=effort, seed=0)
    needed = now[0]
    for multiple in (0.85, 1, 1.1, 1.2, 1.4, 2, 5):
        now[0] = 0.0
        bound = torchkmu.fit(data, k, effort=effort, max_time=multiple * needed, seed=0)
        assert bound.stop_reason == "max_time" or torch.equal(free.centers, bound.centers)
    assert bound.stop_reason == free.stop_reason


def test_further_seedings_leave_a_short_time_to_the_search(now):
    data, sses = randn(12_000, 64), []
    for n_init in (1, 20):
        now[0] = 0.0
        sses.append(torchkmu.fit(data, 256, n_init=n_init, max_time=0.4, seed=0).sse)
    assert sses[1] < 1.002 * sses[0]


def test_steps_over_all_rows_are_timed_like_the_labels_and_named_if_left_out(now, monkeypatch):
    monkeypatch.setattr(portions, "FEWEST", torch.inf)
    data, began, sweep = randn(140_000, 16), [], solve.sweep
    monkeypatch.setattr(solve, "sweep", lambda *a, **k: began.append(now[0]) or sweep(*a, **k))
    assert torchkmu.fit(data, 8, seed=0).stop_reason != "max_time"
    (first, second), end = began, now[0]
    labels_time = Clock(oracle.rows_of(data), 8, 0, None).final_work / 1e10
    assert second - first == pytest.approx(labels_time)
    began[:], now[0] = [], 0.0
    bound = torchkmu.fit(data, 8, max_time=end + (second - first) / 2, seed=0)
    assert (began, bound.stop_reason) == ([first], "max_time")


def test_with_no_time_at_all_the_rows_are_not_probed_for_portions(monkeypatch):
    monkeypatch.setattr(portions, "_worth", probe := Mock())
    torchkmu.fit(randn(140_000, 2), 8, max_time=0, seed=0)
    probe.assert_not_called()


@pytest.mark.parametrize(
    ("passes", "share_of_turns", "sweeps"), [(0.1, 0, 0), (0.6, 0.55, 0), (1.7, 0.65, 1), (9, 1, 1)]
)
def test_portions_fill_the_time_that_a_sample_leaves(
    now, monkeypatch, passes, share_of_turns, sweeps
):
    """There is time for so many `passes` beside the labels."""
    data, over = randn(800_000, 4), solve.Solver._over

    def leave_time(self, *args):
        self.clock.max_time = now[0] + (1 + passes) * self.clock.final_work / 1e10
        self.clock.pass_pace = 1e10
        return over(self, *args)

    monkeypatch.setattr(solve.Solver, "_over", leave_time)
    monkeypatch.setattr(portions, "STEP_WORK", 0)
    monkeypatch.setattr(portions, "_portion", portion := Mock(wraps=portions._portion))
    monkeypatch.setattr(solve, "sweep", sweep := Mock(wraps=solve.sweep))
    check(result := torchkmu.fit(data, 16, seed=0), data)
    assert portion.call_count / portions.USUAL == pytest.approx(share_of_turns, abs=0.06)
    assert sweep.call_count == sweeps
    assert (result.stop_reason == "max_time") == (share_of_turns < 1)


def test_part_of_a_pass_in_portions_gains_more_than_a_whole_step(now):
    data = randn(400_000, 16)
    run = run_on(oracle.rows_of(data), 64, settings.EFFORTS["balanced"])
    centers, clock = torchkmu.fit(data[:20_000], 64, seed=0).centers, run.budget.clock
    clock.pass_pace, clock.max_time = 1e10, clock.elapsed + 1.6 * clock.final_work / 1e10
    clock.charge(1)
    partly = portions.in_portions(run, centers, 64, 1)
    assert clock.done < 0.6 * clock.final_work
    stepped = solve.sweep(run.finder, centers, exact=False)
    assert solve.label(run.finder, partly).sse < 0.999 * solve.label(run.finder, stepped).sse


@pytest.mark.skipif(not onednn.has_int8_product(), reason="needs int8")
@pytest.mark.parametrize(("decay", "in_floats"), [(0, False), (1.5, True)])
def test_more_time_is_kept_for_labels_that_int8_cannot_settle(now, monkeypatch, decay, in_floats):
    data = randn(20_000, 128) * torch.arange(1, 129) ** -decay
    monkeypatch.setattr(Clock, "reserve_for_floats", reserve := Mock())
    torchkmu.fit(data, 256, effort="fast", max_time=100, seed=0)
    reserve.assert_called_once_with(needed=in_floats)


@pytest.mark.parametrize("callback", [None, lambda _: False], ids=["alone", "watched"])
def test_the_waves_of_a_large_batch_share_the_time_evenly(now, callback):
    batch = randn(6000, 2).expand(12, -1, -1)
    options = {"memory_limit": 9 << 20, "callback": callback, "seed": 0}
    check(result := torchkmu.fit(batch, 40, max_time=3, **options), batch)
    assert 2 < now[0] < 3.06
    assert result.stop_reason == ("max_time",) * 12
    rounds = [len(history) for history in result.history]
    assert 0 < max(rounds) <= 2 * min(rounds)
