from dataclasses import replace
from unittest.mock import Mock

import pytest
import torch

from tests.oracle import randn, rows_of
from torchkmu._compute.draw import Chance, draw, sample


def test_rows_are_drawn_by_their_odds_and_from_their_own_problem(device):
    rows = rows_of(torch.arange(8.0, device=device).view(2, 4, 1))
    odds = torch.tensor([1.0, 0, 3, 0, 0, 1e-30, 0, 1e-30], device=device)
    drawn, values = draw(rows, odds, 20_000, Chance(0, rows), odds)
    shares = drawn.flatten().long().bincount().cpu() / 20_000
    assert shares.tolist() == pytest.approx([0.25, 0, 0.75, 0, 0, 0.5, 0, 0.5], rel=0.04)
    assert torch.equal(values, odds[drawn[..., 0].long()])


def test_the_last_of_more_than_2_to_the_24_rows_is_drawn_as_often_as_it_deserves(device):
    n = 2**24 + 1
    X, odds = torch.zeros(n, 1, device=device), torch.ones(n, device=device)
    X[-1], odds[-1] = 1, n
    rows = rows_of(X)
    assert float(draw(rows, odds, 4000, Chance(0, rows), odds)[0].mean()) == pytest.approx(0.5, 0.1)


def test_a_sample_stands_for_all_rows_and_keeps_the_far_ones(device):
    X, weights = randn(50_000, 2), randn(50_000, seed=1).abs()
    X[-5:], weights[-5:], weights[:100] = 1000, 1, 0
    rows = rows_of(X.to(device), weights.to(device), room=1 << 18)
    some = sample(rows, 2000, Chance(0, rows))
    assert some.n == 2000
    assert float(some.weights.sum()) == pytest.approx(float(weights.sum()), rel=0.06)
    assert some.members[-5:].tolist() == list(range(49_995, 50_000))
    assert some.weights[-5:].tolist() == pytest.approx([1] * 5)
    assert some.members.min() >= 100


def test_each_problem_of_a_batch_is_sampled_on_its_own(device):
    weights = torch.ones(3, 4000)
    weights[1, 100:], weights[2] = 0, 0.25
    rows = rows_of(torch.zeros(3, 4000, 1, device=device), weights.flatten().to(device))
    some = sample(rows, 1000, Chance(0, rows))
    assert (some.members // 4000).tolist() == [0] * 1000 + [1] * 1000 + [2] * 1000
    assert some.members.diff().min() > 0
    assert some.weights.view(3, -1).sum(1).tolist() == pytest.approx([4000, 100, 1000], rel=0.1)


def test_coins_keep_their_odds_and_differ_from_call_to_call(device):
    like = torch.zeros(5000, device=device)
    chance = Chance(0, rows_of(like[:, None]))
    for odds in (0.9, 0.45):
        tosses = torch.stack([chance.coins(like, odds) for _ in range(200)])
        assert float(tosses.mean()) == pytest.approx(odds, abs=0.02)
        assert (tosses.mean(0) - odds).abs().max() < 0.2
    assert len(chance.coins(like.repeat(3), 0.45)) == 15_000


@pytest.mark.parametrize(("crowd", "size"), [(40_000, 20_000), (2000, 1000)])
def test_a_crowd_of_far_rows_leaves_room_for_the_others_and_for_a_few_farther_ones(crowd, size):
    X = randn(200_000, 2)
    X[:crowd] += 1000
    X[-3:] = 1e6
    rows = rows_of(X)
    some = sample(rows, size, Chance(0, rows))
    near = some.members >= crowd
    assert 0.3 < near.float().mean() < 0.6
    assert float(some.weights[near].sum()) == pytest.approx(200_000 - crowd, rel=0.1)
    assert some.members[-3:].tolist() == [199_997, 199_998, 199_999]


def test_unit_rows_are_measured_for_a_sample_only_if_some_can_be_far():
    def sampled(X):
        rows = replace(rows_of(X), spherical=True)
        lengths = Mock(wraps=rows.lengths)
        return sample(rows, 500, Chance(0, rows), lengths), lengths.call_count

    X = randn(50_000, 8)
    _, passes = sampled(X)
    assert passes == 1  # a glance
    X[:-5] += 200
    some, passes = sampled(X)
    assert passes > 1
    assert some.members[-5:].tolist() == list(range(49_995, 50_000))
