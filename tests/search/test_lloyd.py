from dataclasses import replace

import pytest
import torch
from sklearn.cluster import KMeans

import torchkmu
from tests.oracle import distances, randn, rows_of
from tests.search.runs import run_on, start
from torchkmu._compute import onednn, shortlists, sparse
from torchkmu._compute.finder import Finder
from torchkmu._compute.shortlists import Shortlists
from torchkmu._search import stale
from torchkmu._search.clusters import Clusters
from torchkmu._search.hartigan import decide, prices_of
from torchkmu._search.lloyd import _cooling, settle
from torchkmu._search.settings import EFFORTS, Settings
from torchkmu._search.start import resume


@pytest.mark.parametrize("backend", ["plain", "auto"])
@pytest.mark.parametrize("weighted", [False, True])
def test_lloyd_ends_where_scikit_learns_does(monkeypatch, backend, weighted):
    monkeypatch.setenv("TORCHKMU_BACKEND", backend)
    X = randn(4000, 5, dtype=torch.float64)
    weights = randn(4000, seed=1).abs().double().numpy() if weighted else None
    theirs = KMeans(60, init=X[:60].numpy(), tol=0).fit(X.numpy(), sample_weight=weights)
    ours = torchkmu.kmeans(X, 60, init=X[:60], weights=weights)
    assert ours.labels.tolist() == theirs.labels_.tolist()
    assert torch.allclose(ours.centers, torch.from_numpy(theirs.cluster_centers_))
    assert float(ours.sse) == pytest.approx(theirs.inertia_)


def test_searching_only_near_moved_centers_changes_nothing(monkeypatch):
    X, results = randn(2, 800, 2, dtype=torch.float64), []
    for least in (0, float("inf")):
        monkeypatch.setattr(stale, "MIN_WORK", least)
        results.append(torchkmu.kmeans_u_star(X, 60, n_init=1, seed=0))
    assert torch.equal(results[0].labels, results[1].labels)
    assert max(map(len, results[0].history)) > 5


def test_hartigans_rule_makes_the_move_that_lloyd_misses():
    """2 is nearer to the mean of 0 and 2 than to 3.2, yet the SSE falls from 2 to 0.72."""
    X, centers = torch.tensor([[0.0], [2], [3.2]]), torch.tensor([[1.0], [3.2]])
    for hartigan, sse in ((False, 2), (True, 0.72)):
        run = run_on(rows_of(X), 2, Settings(hartigan=hartigan))
        partition = start(run, centers)
        for _ in range(5):
            settle(partition, run, 1)
        assert partition.sse()[0] == pytest.approx(sse)


@pytest.mark.parametrize("place", [1.85, 1.95, 2.1, 2.2, 2.3])
@pytest.mark.parametrize("others", [10, 200])
def test_a_heavy_row_moves_just_if_that_lowers_the_sse(place, others):
    X = torch.tensor([0.0] * 40 + [1] + [place] * others)[:, None]
    weights, labels = torch.ones(len(X)), (torch.arange(len(X)) > 40).long()
    weights[40] = 10
    run = run_on(rows := rows_of(X, weights), 2, Settings(hartigan=True))
    stay, leave = (
        Clusters.of(rows, X[:2], labels.index_fill(0, torch.tensor(40), label)) for label in (0, 1)
    )
    partition = start(run, stay.centers)
    for _ in range(5):
        settle(partition, run, 1)
    least = min(stay.errors().sum(), leave.errors().sum())
    assert partition.sse()[0] == pytest.approx(float(least), rel=1e-5)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("size", "counted"), [(300, 300), (50, 50), (25, 50)])
def test_a_small_cluster_is_heated_as_one_of_half_the_mean_size(weighted, size, counted):
    X = randn(400, 2)
    X[size:] += 100 * torch.eye(3, 2).add(1)[torch.arange(400 - size) % 3]
    rows = rows_of(X, torch.full((400,), 3.0) if weighted else None)
    run = run_on(rows, 4, Settings(hartigan=True))
    partition = start(run, X[[0, -1, -2, -3]])
    near, prices = partition.near, prices_of(partition.clusters)
    run.chance.coins = lambda like, _: torch.ones_like(like)
    cold, hot = (decide(run, rows.index, near.labels, near, prices, h) for h in (0, 5))
    shares = ((hot.first - cold.first) / near.first)[1:size]
    assert shares.tolist() == pytest.approx([2 * 5 / (counted - 1)] * (size - 1), rel=1e-3)


def test_heat_does_not_keep_heavy_rows_on_the_move():
    X, weights = randn(20_000, 8), (2 * randn(20_000, seed=1)).exp()
    ends = []
    for heat in (0.0, EFFORTS["balanced"].heat):
        run = run_on(rows_of(X, weights), 32, Settings(hartigan=True, heat=heat))
        settle(partition := start(run), run, 20)
        ends.append(partition.sse()[0])
    assert ends[1] < 1.005 * ends[0]


def test_rows_do_not_rush_to_an_empty_cluster_amid_them():
    """The origin is 1.6 times as far from a row as its true center is, in squared distance."""
    centers = 0.6**0.5 * randn(20, 1000, seed=1)
    X = centers.repeat(10, 1) + randn(200, 1000)
    run = run_on(rows_of(X), 21, Settings(hartigan=True))
    partition = start(run, torch.cat([centers, torch.zeros(1, 1000)]))
    settle(partition, run, 1)
    assert partition.clusters.count.tolist() == [10] * 20 + [0]


@pytest.mark.parametrize("weights", [None, torch.full((2000,), 3.0)])
def test_rows_do_not_rush_to_a_center_that_has_one_of_them(weights):
    """It is twice as far from the others as their mean is, in squared distance."""
    X = randn(2000, 200)
    run = run_on(rows_of(X, weights), 2, Settings(hartigan=True))
    settle(partition := start(run, torch.stack([X.mean(0), X[0]])), run, 1)
    assert partition.clusters.count.tolist() == [1999, 1]


@pytest.mark.parametrize("addition", [{"lazy": True}, {"momentum": 0.8}])
def test_shortcuts_end_as_low_as_plain_steps(addition):
    rows, ends = rows_of(randn(20_000, 4)), []
    for settings in (Settings(), replace(Settings(), **addition)):
        partition = start(run := run_on(rows, 100, settings))
        settle(partition, run, 40)
        ends.append(partition.sse()[0])
    assert ends[1] < 1.002 * ends[0]


@pytest.mark.parametrize(
    ("settled", "work", "steps"),
    [(0, 0, 2 + 3), (0, float("inf"), 2), (20, 0, 2)],
    ids=["the last round", "an earlier round", "few rows move"],
)
def test_the_last_round_goes_on_while_rows_flow(settled, work, steps):
    run = run_on(rows_of(randn(20_000, 16)), 50, Settings(flow_steps=3))
    settle(partition := start(run), run, settled)
    run.budget.work = work
    assert settle(partition, run, 2) == steps


def test_rounds_that_are_earned_after_the_last_do_not_go_on_again():
    run = run_on(rows_of(randn(20_000, 16)), 50, Settings(flow_steps=3))
    first, second = start(run), start(run)
    run.budget.work = 0
    assert [settle(partition, run, 2) for partition in (first, second)] == [2 + 3, 2]


def test_steps_end_sooner_and_nearly_as_low_if_a_few_rows_may_still_move():
    rows, steps, ends = rows_of(randn(20_000, 3) * torch.tensor([3, 2, 1])), [], []
    for rest in (0.0, 1e-3):
        partition = start(run := run_on(rows, 6, Settings(rest=rest)))
        steps.append(settle(partition, run, 1000))
        ends.append(partition.sse()[0])
    assert 0 < run.moved <= 20
    assert steps[1] < steps[0]
    assert ends[1] == pytest.approx(ends[0], rel=1e-3)


@pytest.mark.parametrize("weights", [None, torch.tensor([1.0, 2.0, 3.0, 2.0])])
def test_joining_is_cheaper_the_lighter_the_cluster_but_not_an_empty_one(weights):
    clusters = Clusters.of(rows_of(randn(4, 2), weights), randn(3, 2), torch.tensor([0, 0, 0, 1]))
    assert prices_of(clusters).scale.tolist() == pytest.approx([3 / 4, 1 / 2, 1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("d", [5, 70])
def test_shortlists_find_what_a_full_search_does_after_a_small_move(d, dtype):
    X, centers = randn(3000, d, dtype=dtype), randn(300, d, seed=1, dtype=dtype)
    run = run_on(rows_of(X), 300, Settings())
    lists, _ = Shortlists.of(run.finder, centers, 6)
    for _ in range(4):  # the first lists are rough, and renewed ones are not
        lists.nearest(run.rows.index, centers)
    moved, scale = centers + 0.004 * randn(300, d, seed=2), 1 - 0.001 * randn(300).abs().to(dtype)
    index = run.rows.index[::2]
    near, true = (finder.nearest(index, moved, scale) for finder in (lists, run.finder))
    assert (near.labels == true.labels).float().mean() > 0.995
    assert torch.allclose(near.second, true.second, rtol=1e-3)
    assert torch.allclose(lists.nearest(index[:1], moved, scale).first, true.first[:1], rtol=1e-3)


@pytest.mark.parametrize(("least", "turns"), [(1, 6), (1000, 6), (10_000, 4)])
def test_shortlists_are_all_renewed_in_time_however_many_go_at_once(least, turns, monkeypatch):
    monkeypatch.setattr(shortlists, "MIN_RENEWED", least)
    finder = run_on(rows_of(randn(3000, 3)), 300, Settings()).finder
    lists, _ = Shortlists.of(finder, randn(300, 3, seed=1), 6)
    index, elsewhere = finder.rows.index, randn(300, 3, seed=2)
    true = finder.nearest(index, elsewhere).labels
    right = [(lists.nearest(index, elsewhere).labels == true).float().mean() for _ in range(turns)]
    assert right[-2] < 0.9
    assert right[-1] > 0.999


def test_shortlists_take_in_a_center_that_has_jumped():
    X, centers = randn(3000, 3), randn(300, 3, seed=1)
    lists, before = Shortlists.of(run_on(rows_of(X), 300, Settings()).finder, centers, 6)
    host = int(before.labels.mode().values)
    centers[host - 1] = centers[host] + 0.01
    lists.introduce(torch.tensor([host - 1]), torch.tensor([host]), centers)
    near = lists.nearest((before.labels == host).nonzero()[:, 0], centers)
    assert (near.labels + near.runners == 2 * host - 1).all()


def test_shortlists_take_in_more_centers_at_one_host_than_a_list_holds():
    X, centers = randn(3000, 3), randn(300, 3, seed=1)
    finder = run_on(rows_of(X), 300, Settings()).finder
    lists, before = Shortlists.of(finder, centers, 6)
    host = int(before.labels.mode().values)
    index, newcomers = (before.labels == host).nonzero()[:, 0], torch.arange(host - 12, host) % 300
    centers[newcomers] = X[index[:12]]
    lists.introduce(newcomers, torch.full((12,), host), centers)
    assert torch.equal(lists.nearest(index, centers).labels, finder.nearest(index, centers).labels)


@pytest.mark.skipif(not onednn.has_int8_product(), reason="needs int8")
@pytest.mark.parametrize(
    ("k", "levels", "matched"), [(256, 63, False), (256, 127, True), (512, 127, False)]
)
def test_with_vnni_shortlists_need_more_centers(k, levels, matched, monkeypatch):
    finder = Finder(rows_of(randn(20_000, 512)), k)
    monkeypatch.setattr(onednn, "int8_levels", lambda: levels)
    assert Shortlists.pay(finder, k, 6)
    assert Shortlists.are_matched(finder, randn(k, 512), 6) == matched


def test_full_searches_that_match_shortlists_are_charged_as_those(monkeypatch):
    def work_of_a_step(matched, shortlists=True):
        monkeypatch.setattr(Shortlists, "are_matched", lambda *_: matched)
        settings = Settings(shortlists=shortlists)
        run = run_on(rows_of(randn(8192, 512)), 256, settings)
        partition = resume(run, randn(256, 512, seed=1) / 8)
        assert bool(partition.shortlists) == (shortlists and not matched)
        before = run.budget.done
        settle(partition, run, 1)
        return run.budget.done - before

    work = work_of_a_step(matched=True)
    assert work == pytest.approx(work_of_a_step(matched=False), rel=0.05)
    assert work < 0.8 * work_of_a_step(matched=True, shortlists=False)


def test_without_the_sampled_product_rows_get_no_shortlists(monkeypatch):
    finder = run_on(rows_of(randn(20_000, 128)), 1024, Settings()).finder
    assert Shortlists.pay(finder, 1024, 6)
    monkeypatch.delattr(torch.sparse, "sampled_addmm")
    monkeypatch.setattr(sparse, "available", sparse.available.__wrapped__)
    assert not Shortlists.pay(finder, 1024, 6)


@pytest.mark.parametrize(("time_left", "sooner"), [(0.95, False), (0.5, True)])
def test_the_clock_notes_if_steps_cool_sooner_for_it(time_left, sooner):
    run = run_on(rows_of(randn(100, 2)), 10, EFFORTS["balanced"])
    clock, heats = run.budget.clock, _cooling(run)
    clock.left = 1.0
    first, clock.left = next(heats), time_left
    assert (next(heats) < 0.8 * first, clock.hurried) == (sooner, sooner)


def test_steps_become_more_precise_once_the_clusters_have_got_tight():
    X = randn(3000, 2) + torch.tensor([[-1e5, 0], [1e5, 0], [1.2e5, 0]]).repeat(1000, 1)
    run = run_on(rows_of(X), 6, Settings())
    partition = start(run, torch.cat([X[0:12:3], torch.tensor([[2e4, 0], [1.9e5, 0]])]))
    assert settle(partition, run, 1000) < 100
    assert torch.equal(partition.near.labels, distances(X, partition.centers).argmin(1))


def test_plain_steps_end_where_only_blurred_rows_move():
    X = randn(3000, 2) + torch.tensor([[-1e5, 0], [1e5, 0], [1.2e5, 0]]).repeat(1000, 1)
    run = run_on(rows_of(X), 9, Settings())
    partition = start(run, torch.cat([X[0:24:3], X[1:2]]))
    run.calibrate(partition.centers, partition.sse())
    assert settle(partition, run, 1000) < 200
    assert run.moved > 0
