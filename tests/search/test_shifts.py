import numpy as np
import pytest
import torch

import torchkmu
from tests.oracle import groups, randn, rows_of
from tests.search.runs import run_on, start, switch_off
from torchkmu._search.jumps import choose, jump
from torchkmu._search.settings import EFFORTS


def on_a_line(gap, d=2, sizes=(100, 100, 100, 100, 100)):
    """Groups at 0 and 4 share a center. Those at 7, 50 and `gap` beyond that have their own."""
    points = torch.tensor([0, 4, 7, 50, 50 + gap])[:, None] * torch.eye(d)[0]
    X = points.repeat_interleave(torch.tensor(sizes), 0)
    return X + 1e-4 * randn(*X.shape), torch.cat([points[:2].mean(0, keepdim=True), points[2:]])


def jumped(X, centers, counts=(1,), weights=None):
    run = run_on(rows_of(X, weights), 4, EFFORTS["balanced"])
    best = start(run, centers)
    jumps = choose(best, run, np.array(counts), np.zeros(len(counts), int))
    return jumps, best.sse() - jump(best, run, jumps).sse()


@pytest.mark.parametrize("d", [2, 64])
@pytest.mark.parametrize("count", [1, 3])
def test_a_neighbor_takes_over_a_group_that_is_nearer_to_its_own_center(device, d, count):
    jumps, gain = jumped(*(t.to(device) for t in on_a_line(4, d)), [count])
    assert (jumps.sources.tolist(), jumps.targets.tolist()) == ([1], [0])
    assert jumps.places[:, 0].tolist() == pytest.approx([5.5, 0], abs=1e-3)
    assert gain == pytest.approx(50 * 4**2 - 50 * 3**2, rel=1e-3)


@pytest.mark.parametrize("weighted", [False, True])
def test_it_goes_to_the_mean_of_both_by_their_masses(weighted):
    X, centers = on_a_line(10, sizes=(300,) * 5 if weighted else (200, 100, 300, 300, 300))
    weights = torch.tensor([2.0, 1, 3, 3, 3]).repeat_interleave(300) if weighted else None
    jumps, _ = jumped(X, centers, weights=weights)
    assert jumps.places[:, 0].tolist() == pytest.approx([6.25, 0], abs=1e-3)


def test_only_a_problem_that_has_no_better_jump_shifts():
    (cheap, its_centers), (dear, centers) = on_a_line(1), on_a_line(4)
    jumps, gain = jumped(
        torch.stack([cheap, dear, dear]), torch.cat([its_centers, centers, centers]), [1, 1, 0]
    )
    assert jumps.counts.tolist() == [1, 1, 0]
    assert jumps.sources.tolist() in ([2, 5], [3, 5])
    assert gain == pytest.approx([750, 350, 0], abs=0.5)


def test_with_more_groups_than_centers_a_fit_ends_lower_for_it(monkeypatch):
    problems = [groups(12, 1200, 16, seed=3 * seed) for seed in range(12)]

    def error():
        return sum(torchkmu.fit(X, 5, seed=0).sse for X in problems)

    switch_off(monkeypatch, "groups")
    usual = error()
    switch_off(monkeypatch, "shifts")
    assert usual < 0.997 * error()
