from dataclasses import replace

import numpy as np
import pytest
import torch

import torchkmu
from tests.oracle import hub, randn, rows_of, with_spare_centers
from tests.search.runs import run_on, start, switch_off
from torchkmu._search import giants
from torchkmu._search.jumps import choose, jump
from torchkmu._search.settings import Settings

SETTINGS = Settings(principal=True, candidates=3, giants=True)


def jumped(X, centers, counts, settings=SETTINGS):
    run = run_on(rows_of(X), len(centers) // len(counts), settings)
    best = start(run, centers)
    jumps = choose(best, run, np.array(counts), np.zeros(len(counts), int))
    return jumps, best.sse() - jump(best, run, jumps).sse()


def test_a_giant_takes_several_jumps_and_gains_by_each():
    _, once = jumped(*with_spare_centers(hub()), [6], replace(SETTINGS, giants=False))
    jumps, gain = jumped(*with_spare_centers(hub()), [6])
    assert jumps.targets.tolist() == [0] * 6
    assert len(jumps.places[:6].unique(dim=0)) == 6
    assert len(jumps.places[6:].unique(dim=0)) == 1
    assert gain > 3 * once > 0


def test_a_giant_of_two_groups_takes_one_jump():
    pair = torch.tensor([[-5.0, 0], [5, 0]]).repeat(1000, 1) + randn(2000, 2)
    jumps, _ = jumped(*with_spare_centers(pair), [6])
    assert jumps.targets.tolist().count(0) == 1


@pytest.mark.parametrize("place", range(4))
def test_a_far_row_of_a_giant_gets_a_center_whichever_sample_has_it(place):
    giant = randn(2000, 2)
    giant[place] = -1000
    _, gain = jumped(*with_spare_centers(giant), [4], replace(SETTINGS, far=True))
    assert gain > 0.99 * 2e6


def test_the_rows_of_a_small_cluster_are_not_dealt_out():
    jumps, gain = jumped(*with_spare_centers(torch.tensor([[-5.0, 0], [5, 0]])), [6])
    assert jumps.targets.tolist().count(0) == 1
    assert gain == pytest.approx(50, rel=1e-3)


def test_each_problem_of_a_batch_has_its_own_giant_and_count():
    X, centers = with_spare_centers(hub())
    jumps, gain = jumped(torch.stack([X, X]), torch.cat([centers, centers.flip(0)]), [2, 6])
    assert jumps.targets.tolist() == [0] * 2 + [127] * 6
    assert not set(jumps.sources.tolist()) & set(jumps.targets.tolist())
    assert (gain > 0).all()


def test_rows_are_dealt_in_turn_to_the_places_of_their_label():
    labels, targets = torch.tensor([2, 2, 2, 2, 0, 0]), torch.tensor([2, 0, 2, 2])
    assert giants.dealt(labels, targets, targets.bincount()).tolist() == [0, 2, 3, 0, 1, 1]


def test_later_jumps_to_a_target_take_the_farther_side_and_leave_its_place_alone():
    offsets = torch.tensor([[1.0, -2], [3, -4], [5, -6], [8, -7]])[..., None]
    found = giants.reconciled(torch.tensor([1, 0, 1, 1]), offsets, 2)
    assert found[..., 0].tolist() == [[1, -2], [3, -4], [-6, -2], [8, -2]]


def test_on_sparse_rows_a_quick_fit_ends_clearly_lower_for_it(monkeypatch):
    """Each row has one word of 400, by Zipf's law."""
    odds = 1 / np.arange(5, 405)
    X = torch.eye(400)[np.random.default_rng(0).choice(400, 8000, p=odds / odds.sum())]

    def error():
        return sum(torchkmu.fit(X, 32, effort="fast", seed=seed).sse for seed in range(4))

    switch_off(monkeypatch, "distinct", "fast")
    usual = error()
    switch_off(monkeypatch, "giants", "fast")
    assert usual < 0.98 * error()
