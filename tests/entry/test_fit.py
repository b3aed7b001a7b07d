import io
import itertools
import sys
from dataclasses import replace
from functools import partial

import pytest
import torch
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits

import torchkmu
from tests import oracle
from tests.oracle import EFFORTS, check, randn
from torchkmu._entry import watch
from torchkmu._search import settings

X = randn(3000, 4)


def test_more_effort_gives_less_error_and_all_beat_scikit_learn(device):
    """Here "best" gains 0.1%, and a seed's luck is as much. Hence the many seeds."""
    digits = load_digits().data
    data = torch.tensor(digits, dtype=torch.float32, device=device)
    fast, balanced, best = (
        sum(float(fit(data, 100, seed=seed).sse) for seed in range(32)) / 32
        for fit in EFFORTS.values()
    )
    assert best < balanced < fast < KMeans(100, random_state=0).fit(digits).inertia_


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_fit_large_enough_for_every_shortcut_is_sound_and_as_good_as_the_plain_one(
    monkeypatch, device, metric
):
    data = randn(25_000, 8) @ randn(8, 80) + 0.3 * randn(25_000, 80, seed=1)
    fit = partial(torchkmu.fit, data.to(device), 512, metric=metric, seed=0)
    # The default spends what the shortcuts save on more steps. "fast" only ends sooner, as long
    # as the count of its steps is fixed.
    monkeypatch.setitem(settings.EFFORTS, "fast", replace(settings.EFFORTS["fast"], flow_steps=0))
    for effort, bound in (("balanced", 1.002), ("fast", 1.01)):
        check(result := fit(effort=effort), data)
        assert result.history[0].accepted
        plain = replace(settings.EFFORTS[effort], narrow=False, shortlists=False, lazy=False)
        monkeypatch.setitem(settings.EFFORTS, effort, plain)
        assert result.sse < bound * fit(effort=effort).sse


@pytest.mark.parametrize(
    ("n", "d", "k", "bound"), [(8192, 384, 256, 0.99), (1024, 16, 512, 0.87)], ids=["many", "two"]
)
def test_rows_about_equally_far_from_all_centers_end_lower_than_by_lloyd(device, n, d, k, bound):
    noise = randn(n, d)
    lloyd = KMeans(k, random_state=0).fit(noise.numpy()).inertia_
    assert torchkmu.fit(noise.to(device), k, seed=0).sse < bound * lloyd


@pytest.mark.parametrize("count", [120, 200])
def test_more_distinct_groups_than_centers_end_lower_than_by_greedy_seeding(device, count):
    data = oracle.groups(count, 3000, 256)
    ours = sum(torchkmu.fit(data.to(device), 100, seed=seed).sse for seed in range(3))
    assert ours < sum(KMeans(100, random_state=s).fit(data.numpy()).inertia_ for s in range(3))


def test_unequal_groups_in_many_columns_get_the_rounds_that_they_need(device):
    data = oracle.unequal_groups(100, 512).to(device)
    of_true_groups = (len(data) - 100) * 512
    ours = sum(torchkmu.fit(data, 100, seed=seed).sse for seed in range(4)) / 4
    assert ours < 1.016 * of_true_groups


@pytest.mark.parametrize("seed", range(3))
def test_two_centers_of_long_rows_leave_lloyd_nothing_to_gain(device, seed):
    data = (randn(9000, 16) @ randn(16, 512, seed=1) + 0.3 * randn(9000, 512, seed=2)).to(device)
    result = torchkmu.fit(data, 2, seed=seed)
    assert result.sse < 1.0003 * torchkmu.kmeans(data, 2, init=result.centers).sse


def test_results_are_where_the_input_is(device):
    result = torchkmu.fit(X.to(device), 5)
    assert {t.device for t in (result.centers, result.labels, result.counts)} == {device}
    assert (result.sse.device.type, result.sse.dtype) == ("cpu", torch.float64)
    assert result.predict(X).device.type == "cpu"
    assert torchkmu.fit(X, 5, device=device).centers.device.type == "cpu"
    assert result.to("meta").centers.is_meta


def means_of(rows, labels, weights=1.0):
    members = torch.nn.functional.one_hot(labels).T * weights
    return members @ rows / members.sum(1, keepdim=True)


@pytest.mark.parametrize("seed", [0, 8, 16])
def test_small_fits_end_with_each_center_at_the_mean_of_its_rows(device, seed):
    rows, weights = X[:500], randn(500).abs()
    result = torchkmu.fit(rows.to(device), 12, weights=weights, seed=seed).to("cpu")
    assert torch.allclose(result.centers, means_of(rows, result.labels, weights), atol=1e-5)


def test_most_small_fast_fits_come_to_rest_though_their_rounds_spend_the_budget():
    """About four in five do, and one in two without the spare work."""
    rows = randn(200, 2)
    results = [torchkmu.fit(rows, 8, effort="fast", seed=seed) for seed in range(120)]
    resting = [torch.allclose(r.centers, means_of(rows, r.labels), atol=1e-5) for r in results]
    assert sum(resting) > 2 / 3 * len(results)


def test_predict_takes_any_batch_of_rows():
    result = torchkmu.fit(X, 5, seed=0)
    assert torch.equal(result.predict(X.view(3, 1000, 4)), result.labels.view(3, 1000))


def test_the_seed_may_be_a_generator_or_come_from_torch():
    with torch.random.fork_rng():
        torch.manual_seed(3)
        drawn, following = torchkmu.fit(X, 5), torchkmu.fit(X, 5)
    given = torchkmu.fit(X, 5, seed=torch.Generator().manual_seed(3))
    assert drawn.seed == given.seed != following.seed
    assert torchkmu.fit(X, 5, seed=-1).seed == -1


def test_the_callback_hears_of_each_round_with_the_best_so_far():
    heard = []
    result = torchkmu.fit(X, 40, seed=0, callback=heard.append)
    assert [p.round for p in heard] == list(range(1, len(result.history) + 1))
    assert all(a.sse >= b.sse and a.elapsed <= b.elapsed for a, b in itertools.pairwise(heard))
    assert all(oracle.sse(X, p.centers) <= p.sse * (1 + 1e-6) for p in heard)


def test_the_callback_can_stop_the_fit_but_not_spoil_it():
    def vandal(progress):
        progress.centers.zero_()
        return progress.round == 2

    check(result := torchkmu.fit(X, 40, seed=0, callback=vandal), X)
    assert (result.stop_reason, len(result.history)) == ("callback", 2)
    assert result.sse <= result.history[0].sse


def test_the_callback_runs_with_the_callers_autograd_and_autocast():
    seen = []

    def look(progress):
        seen.append((torch.is_grad_enabled(), torch.is_autocast_enabled("cpu")))

    with torch.autocast("cpu"):
        torchkmu.fit(X, 5, callback=look)
    assert set(seen) == {(True, True)}
    with torch.no_grad():
        torchkmu.fit(X, 5, callback=look)
    assert seen[-1] == (False, False)


def test_a_fit_goes_on_after_a_crash_from_the_centers_that_the_callback_saved(tmp_path):
    def save_then_crash(progress):
        torch.save(progress.centers, tmp_path / "centers.pt")
        if progress.round == 3:
            raise MemoryError

    with pytest.raises(MemoryError):
        torchkmu.fit(X, 80, seed=0, callback=save_then_crash)
    saved = torch.load(tmp_path / "centers.pt", weights_only=True)
    resumed = torchkmu.fit(X, 80, init=saved, seed=1)
    assert resumed.sse < resumed.initial_sse <= oracle.sse(X, saved)
    assert resumed.sse < 1.01 * torchkmu.fit(X, 80, seed=0).sse


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("progress", "stream", "delay", "shown"),
    [
        (True, io.StringIO, 99, True),
        (None, Terminal, 0, True),
        (None, Terminal, 99, False),
        (None, io.StringIO, 0, False),
        (False, Terminal, 0, False),
    ],
)
def test_the_bar_is_shown_when_asked_or_at_a_terminal(monkeypatch, progress, stream, delay, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(watch, "BAR_DELAY", delay)
    torchkmu.fit(X, 20, progress=progress)
    assert ("SSE" in sys.stderr.getvalue()) == bool(sys.stderr.getvalue()) == shown


def test_each_problem_of_a_batch_has_a_search_of_its_own(device):
    batch = randn(6, 600, 3) * torch.logspace(-3, 3, 6)[:, None, None] + 50 * randn(6, 1, 1)
    weights = randn(6, 600) > -1
    fit = partial(torchkmu.fit, k=24, effort="best", seed=0)
    check(result := fit(batch.to(device), weights=weights), batch, weights)
    assert result.centers.shape == (6, 24, 3)
    assert result.sse.shape == result.initial_sse.shape == (6,)
    assert len({tuple(r.accepted for r in history) for history in result.history}) > 1
    assert len(set(map(len, result.history))) > 1
    assert result.stop_reason == ("retries",) * 6
    alone = [fit(x, weights=w).sse for x, w in zip(batch, weights, strict=True)]
    assert float((result.sse / torch.stack(alone)).mean()) == pytest.approx(1, abs=0.01)
    assert torch.equal(result.predict(batch), result.labels.cpu())
