"""Hartigan's rule where a few rows far outweigh the rest."""

import math

import pytest
import torch

import torchkmu
from tests import oracle
from tests.oracle import randn, rows_of
from tests.search.runs import mean_sse
from torchkmu._compute.nearest import Nearest
from torchkmu._search import skew
from torchkmu._search.clusters import Clusters
from torchkmu._search.hartigan import prices_of

EVEN = 1 + torch.arange(2000.0) % 5
SKEWED = torch.ones(2000).index_fill(0, torch.arange(0, 2000, 50), 1000)


def nearest(labels, distances):
    return Nearest(labels, labels, distances, distances)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("weights", "expected"), [(EVEN, False), (EVEN * (EVEN > 3), False), (SKEWED, True)]
)
def test_skew_is_told_by_the_rows_of_some_weight_in_any_unit(weights, expected, unit):
    assert skew.is_skewed(rows_of(randn(2000, 2), unit * weights)) is expected


def test_the_weight_of_errors_is_a_geometric_mean_by_error_in_each_problem():
    weights = torch.tensor([1.0, 4, 1000, 0]).repeat(3)
    distances = torch.tensor([[4.0, 1, 0, 9], [0, -1e-6, 1, 9], [0, 0, 0, 9]]).flatten()
    near, mass = nearest(torch.arange(12) // 4, distances), torch.full((3,), 1e9)
    found = skew.weight_of_errors(rows_of(randn(3, 4, 2), weights), near, mass)
    assert found[:, 0].tolist() == pytest.approx([2, 1000, math.nan], rel=1e-5, nan_ok=True)


def test_the_rounded_distance_of_a_row_that_is_alone_is_no_error():
    rows = rows_of(randn(4, 2), torch.tensor([2.0, 2, 1e8, 0]))
    near = nearest(torch.tensor([0, 0, 1, 2]), torch.tensor([1.0, 1, 1e-3, 1]))
    assert skew.weight_of_errors(rows, near, torch.tensor([4, 1e8, 0])).item() == pytest.approx(2)


@pytest.mark.parametrize(("most", "usual"), [(1.0, 1), (50.0, 2), (math.nan, 2)])
def test_moves_are_never_priced_for_more_than_the_mean_weight(most, usual):
    rows = rows_of(randn(4, 2), torch.tensor([1.0, 2, 3, 2]))
    clusters = Clusters.of(rows, randn(2, 2), torch.tensor([0, 0, 0, 1]))
    scale = prices_of(clusters, torch.tensor([[most]])).scale
    assert scale.tolist() == pytest.approx([6 / (6 + usual), 2 / (2 + usual)])


@pytest.mark.parametrize("effort", ["fast", "balanced"])
def test_a_fit_with_a_few_heavy_rows_ends_clearly_lower_for_it(monkeypatch, effort):
    X = randn(2000, 32)

    def error():
        fits = [torchkmu.fit(X, 200, weights=SKEWED, effort=effort, seed=s) for s in range(3)]
        oracle.check(fits[0], X, SKEWED)
        return sum(fit.sse for fit in fits)

    lower = error()
    monkeypatch.setattr(skew, "SKEW", math.inf)
    assert lower < 0.99 * error()


@pytest.mark.parametrize("weight", [1e6, 1e10, 1e20])
def test_rows_that_hold_their_centers_cost_the_rest_no_more_for_being_heavier(weight):
    X = randn(4000, 128)

    def error(weight):
        weights = torch.ones(4000).index_fill_(0, torch.arange(10), weight)
        return torchkmu.fit(X, 256, weights=weights, seed=0).sse

    assert error(weight) < 1.003 * error(1000)


@pytest.mark.parametrize(("usual", "count"), [(16.0, 3 + 1 / 4), (64.0, 2 + 5 / 16), (math.nan, 5)])
def test_rows_far_lighter_than_the_usual_count_in_part(usual, count):
    rows = rows_of(randn(5, 2), torch.tensor([1000, 16, 1, 0.25, 0]))
    assert skew.heavy_shares(rows, torch.tensor([[usual]])) == pytest.approx([count / 5])


@pytest.mark.parametrize("effort", ["fast", "balanced"])
def test_rows_of_next_to_no_weight_do_not_make_the_steps_wild(monkeypatch, effort):
    X, weights = randn(6000, 24) @ randn(24, 128), torch.full((6000,), 1e-6)
    weights[:400] = 1
    lower = mean_sse(X, 100, 3, weights=weights, effort=effort)
    monkeypatch.setattr(skew, "LIGHTER", math.inf)
    assert lower < 0.995 * mean_sse(X, 100, 3, weights=weights, effort=effort)
