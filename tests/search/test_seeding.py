from collections import Counter
from itertools import permutations

import numpy as np
import pytest
import torch

from tests import oracle
from tests.oracle import randn, rows_of
from tests.search.runs import run_on
from torchkmu._compute.table import DistanceTable
from torchkmu._search.seeding import _survivors, seed
from torchkmu._search.settings import Settings

POINTS, WEIGHTS = [0.0, 1.0, 3.0, 4.0, 9.0], [1.0, 2.0, 1.0, 0.5, 0.0]


def probability(order, power):
    """Of drawing these points one at a time, by weight times distance to this power."""
    chance = 1.0
    for i, point in enumerate(order):
        odds = [
            w * min((abs(x - c) ** power * (x != c) for c in order[:i]), default=1)
            for x, w in zip(POINTS, WEIGHTS, strict=True)
        ]
        chance *= odds[POINTS.index(point)] / sum(odds)
    return chance


@pytest.mark.parametrize(("seeding", "power"), [("k-means++", 2), ("random", 0)])
def test_seeding_in_blocks_is_the_same_as_one_draw_at_a_time(seeding, power):
    trials = 20_000
    X, weights = (torch.tensor(values).repeat(trials, 1) for values in (POINTS, WEIGHTS))
    centers = seed(run_on(rows_of(X[..., None], weights), 3, Settings(seeding=seeding)))
    seen = Counter(map(tuple, centers.view(trials, 3).tolist()))
    orders = list(permutations(POINTS[:4], 3))
    assert seen.keys() <= set(orders)
    wanted = [probability(order, power) for order in orders]
    assert [seen[order] / trials for order in orders] == pytest.approx(wanted, abs=0.008)


def test_greedy_seeding_starts_lower_than_plain_and_plain_than_random(device):
    X = oracle.blobs(100, 20)[0] + randn(2000, 2)
    rows, seedings = rows_of(X.to(device)), ("greedy-k-means++", "k-means++", "random")
    greedy, plain, random = (
        oracle.sse(X, seed(run_on(rows, 100, Settings(seeding=name)))) for name in seedings
    )
    assert 1.2 * greedy < plain < random / 1.2


@pytest.mark.parametrize("narrow", [False, True])
def test_a_wild_column_does_not_blur_the_distances_that_seeding_draws_by(device, narrow):
    X = randn(10_000, 128)
    X[::2, -1] = 1e6
    rows, centers = rows_of(X.to(device)), X[:150] + 0.125
    found = run_on(rows, 150, Settings(narrow=narrow)).finder.distances(
        rows.index, centers.to(device)
    )
    assert float(found.sum()) == pytest.approx(oracle.sse(X, centers), rel=1e-3)


def test_a_candidate_that_is_ruled_out_rules_out_no_other():
    chain = np.eye(7, k=1, dtype=bool)[None].repeat(2, 0)
    valid = np.array([[True] * 7, [False] + [True] * 6])
    assert _survivors(valid, chain).astype(int).tolist() == [
        [1, 0, 1, 0, 1, 0, 1],
        [0, 1, 0, 1, 0, 1, 0],
    ]


@pytest.mark.parametrize("wild", [slice(3), slice(0, None, 2)], ids=["a few rows", "half of them"])
@pytest.mark.parametrize("d", [2, 64])
def test_greedy_seeding_is_as_good_however_far_out_some_rows_lie(wild, d):
    def error(distance):
        X = oracle.blobs(16, 40, d=d)[0].double().repeat(20, 1, 1)
        X[:, wild] += distance * randn(20, 1, d).double()
        centers = seed(run_on(rows_of(X), 32, Settings())).view(20, 32, d)
        return (X[:, :, None] - centers[:, None]).square().sum(3).amin(2).sum()

    assert error(1e12) < 1.05 * error(1e5)


def test_blocks_of_draws_are_as_good_however_far_apart_the_groups_lie():
    def error(distance):
        X = randn(30, 200, 4).double() + distance * torch.eye(4).double().repeat(50, 1)
        centers = seed(run_on(rows_of(X), 80, Settings(seeding="k-means++"))).view(30, 80, 4)
        assert all(len(some.unique(dim=0)) == 80 for some in centers)
        return float((X[:, :, None] - centers[:, None]).square().sum(3).amin(2).sum())

    assert error(1e10) == pytest.approx(error(1e3), rel=0.04)


def test_greedy_seeding_is_not_repeated_where_every_row_is_a_center(monkeypatch):
    monkeypatch.delattr(DistanceTable, "directly")
    X = randn(5, 3).repeat(20, 1)
    assert torch.equal(seed(run_on(rows_of(X), 8, Settings())).unique(dim=0), X.unique(dim=0))
