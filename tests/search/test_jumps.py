from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.oracle import randn, rows_of
from tests.search.runs import run_on, start
from torchkmu._compute.shortlists import Shortlists
from torchkmu._search.jumps import choose, jump
from torchkmu._search.lloyd import settle
from torchkmu._search.neighbors import Exits, merging_costs, neighbors_of, partners_of, protected
from torchkmu._search.settings import Settings
from torchkmu._search.start import resume


def jumps_from(X, centers, settings, count=1):
    run = run_on(rows_of(X), len(centers), settings)
    settle(partition := start(run, torch.tensor(centers)), run, 100)
    return choose(partition, run, np.array([count]), np.array([0]))


def column(*values):
    return torch.tensor(values, dtype=torch.float32)[:, None]


def test_the_least_useful_center_jumps_to_the_largest_error():
    X = column(0, 0, 1, 20, 20, 40, 50)
    jumps = jumps_from(X, [[0.0], [1], [20], [45]], Settings())
    assert (jumps.sources.tolist(), jumps.targets.tolist()) == ([1], [3])
    assert sorted(jumps.places.flatten().tolist()) == pytest.approx([45 - 0.05, 45 + 0.05])


def test_a_center_that_is_both_gives_way_to_the_next_least_useful():
    X = column(-1, 1, *[3] * 5, *[30] * 5)
    jumps = jumps_from(X, [[0.0], [3], [30]], Settings())
    assert (jumps.sources.tolist(), jumps.targets.tolist()) == ([1], [0])


def test_of_two_close_centers_only_one_leaves():
    X = column(0, 1, 1, 20, 24, 24, 100, 110, 200, 210)
    jumps = jumps_from(X, [[0.0], [1], [20], [24], [105], [205]], Settings(), count=2)
    assert jumps.sources.tolist() == [0, 2]
    assert sorted(jumps.targets.tolist()) == [4, 5]


def test_a_principal_split_finds_the_two_halves_of_a_cluster():
    halves = torch.tensor([[10.0] + [0] * 7, [-10] + [0] * 7]).repeat(500, 1) + randn(1000, 8)
    X = torch.cat([halves, 100 + 0.01 * randn(40, 8)])
    centers = [[0.0] * 8, [100.01] * 8, [99.99] * 8]
    jumps = jumps_from(X, centers, replace(Settings(), principal=True))
    assert sorted(jumps.places[:, 0].tolist()) == pytest.approx([-10, 10], abs=0.7)


@pytest.mark.parametrize(("count", "apart"), [(40, True), (1, False)])
def test_far_rows_get_the_jumping_center_if_that_gains_more_than_halving(count, apart):
    """Halving gains about 3,200, and each far row 400."""
    X = torch.cat([randn(5000, 1), 20 + 0.1 * randn(count, 1), column(200, 200.1)])
    jumps = jumps_from(X, [[0.0], [200], [200.1]], Settings(principal=True, far=True))
    places = [0.16, 20] if apart else [-0.8, 0.8]
    assert sorted(jumps.places.flatten().tolist()) == pytest.approx(places, abs=0.1)


@pytest.mark.parametrize(("merging", "sources"), [(False, [2]), (True, [0, 1])])
def test_a_center_whose_neighbor_would_follow_its_rows_is_less_useful(merging, sources):
    """Without a half, the SSE rises by 40 and then falls by 20. Without 50, it stays near 36."""
    X = column(*[0] * 40, *[1] * 40, 50, *[56] * 99, 200, 300)
    jumps = jumps_from(X, [[0.0], [1], [50], [56], [250]], Settings(merging=merging))
    assert int(jumps.sources) in sources


def test_the_cost_of_merging_is_the_rise_in_sse_for_the_lighter_of_two_clusters():
    X, weights = randn(400, 3), randn(400, seed=1).abs()
    run = run_on(rows_of(X, weights), 9, Settings())
    best = resume(run, torch.cat([X[:8], torch.full((1, 3), 99.0)]))
    labels, neighbors = best.near.labels, neighbors_of(best)

    def error(mask):
        x, w = X[mask].double(), weights[mask].double()
        return float(w @ (x - w @ x / w.sum()).square().sum(1))

    pairs = [(labels == a, labels == b) for a, b in enumerate(neighbors[:8])]
    rises = [
        error(a | b) - error(a) - error(b) if weights[a].sum() < weights[b].sum() else torch.inf
        for a, b in pairs
    ]
    assert min(rises) < max(rises) == torch.inf
    costs = merging_costs(best.clusters, neighbors).tolist()
    assert costs == pytest.approx([*rises, torch.inf], rel=1e-4)


def hub_and_spokes():
    """Eleven groups along axes. The first seven share a center, and the last two are the lightest.

    Either of those would add 10 * 1.05 to the SSE by joining the seven, and 10 * 0.8 the other.
    """
    spokes = torch.eye(32)[:11]
    spokes[10] = 0.2 * spokes[9] + 0.96**0.5 * spokes[10]
    X = spokes.repeat_interleave(torch.tensor([20] * 9 + [10, 10]), 0)
    return X, torch.cat([spokes[:7].mean(0, keepdim=True), spokes[7:]])


@pytest.mark.parametrize("listed", [False, True])
def test_in_many_columns_two_small_clusters_merge_rather_than_join_a_large_one(listed):
    X, centers = hub_and_spokes()
    if listed:  # more centers than a list holds, and all nearer to the last two than each other
        extra = 0.5 * torch.eye(32)[11:23]
        X, centers = torch.cat([X, extra.repeat(40, 1)]), torch.cat([centers, extra])
    run = run_on(rows_of(X), len(centers), Settings(merging=True, partners=True, principal=True))
    best = start(run, centers)
    if listed:
        best.shortlists = Shortlists.of(run.finder, centers, 6)[0]
    jumps = choose(best, run, np.array([1]), np.array([0]))
    assert sorted([int(jumps.sources), int(jumps.heirs)]) == [3, 4]
    trial = jump(best, run, jumps)
    assert (trial.near.labels[180:200] == jumps.heirs).all()
    assert torch.allclose(trial.centers[jumps.heirs], X[180:200].mean(0))


def test_each_problem_of_a_batch_has_its_own_partners():
    X, centers = hub_and_spokes()
    run = run_on(rows_of(torch.stack([X, 3 * X])), 5, Settings())
    best = start(run, torch.cat([centers, 3 * centers.flip(0)]))
    assert partners_of(best.clusters, run)[3:7].tolist() == [4, 3, 6, 5]


def test_a_center_does_not_merge_with_one_that_would_leave_before_it():
    costs, heirs = torch.tensor([1.0, 2, 3, 4]), torch.tensor([3, 0, 0, 0])
    exits = Exits(costs, heirs, torch.tensor([True, True, False, False]))
    assert protected(costs, exits).tolist() == [1, torch.inf, 3, torch.inf]
