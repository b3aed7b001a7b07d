import pytest
import torch

import torchkmu
from tests.oracle import distances, groups, randn, rows_of
from tests.search.runs import run_on, switch_off
from torchkmu._search.settings import EFFORTS
from torchkmu._search.shrinkage import MAX_PULL, PULL, shrunken

NOISE = randn(200, 64)
# Faint groups, in rows of uneven length.
UNEVEN = (groups(100, 6000, 128) + 8 * randn(6000, 128, seed=5)) * (randn(6000, 1) / 5).exp()


def pulled(X, seeds, weights=None):
    run = run_on(rows_of(X, weights), seeds.shape[-2], EFFORTS["fast"])
    return shrunken(run, seeds.flatten(0, -2)).view_as(seeds)


def test_seeds_go_toward_their_middle_by_the_ratio_of_the_two_errors():
    X = NOISE + 3 * randn(10, 64, seed=1).repeat(20, 1)
    seeds, middle = X[:10], X[:10].mean(0, keepdim=True)
    ratio = float(distances(X, seeds).amin(1).sum() / distances(X, middle).sum())
    assert 0.1 < ratio < 0.3
    torch.testing.assert_close(pulled(X, seeds), seeds.lerp(middle, PULL * ratio))


def test_seeds_among_noise_keep_their_directions(device):
    X = (1000 + NOISE).to(device)
    seeds = X[:10]
    torch.testing.assert_close(pulled(X, seeds), seeds.lerp(seeds.mean(0), MAX_PULL))


@pytest.mark.parametrize("X", [NOISE[:10].repeat(20, 1), torch.ones(200, 64), NOISE[:, :16]])
def test_seeds_stay_if_they_have_no_error_or_few_columns(X):
    assert pulled(X, X[:10]).equal(X[:10])


def test_a_far_seed_keeps_the_others_from_being_dragged_after_it():
    X = torch.cat([torch.full((1, 64), 1e6), NOISE])
    weights = (torch.arange(201) > 0).float()
    assert (pulled(X, X[:10], weights) - X[:10])[1:].norm(dim=1).max() < 0.01


def test_masked_rows_have_no_say():
    X, weights = torch.cat([NOISE, 1e4 * NOISE[:20]]), (torch.arange(220) < 200).float()
    torch.testing.assert_close(pulled(X, X[:10], weights), pulled(NOISE, X[:10]))


def test_each_problem_of_a_batch_has_its_own_pull():
    X = torch.stack([NOISE, 50 + NOISE[:10].repeat(20, 1)])
    alone = torch.stack([pulled(x, x[:10]) for x in X])
    torch.testing.assert_close(pulled(X, X[:, :10]), alone)


def test_the_first_clusters_of_rows_of_uneven_length_are_seldom_single_rows():
    def single(seeds):
        return int((distances(UNEVEN, seeds).argmin(1).bincount(minlength=100) <= 1).sum())

    assert 3 * single(pulled(UNEVEN, UNEVEN[:100])) < single(UNEVEN[:100]) > 15


def test_on_such_rows_a_quick_fit_ends_clearly_lower_for_it(monkeypatch):
    def error():
        return sum(torchkmu.fit(UNEVEN, 100, effort="fast", seed=seed).sse for seed in range(2))

    lower = error()
    switch_off(monkeypatch, "shrink", "fast")
    assert lower < 0.985 * error()
