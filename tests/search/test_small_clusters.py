"""Hartigan's rule where clusters have few rows."""

from dataclasses import replace

import pytest
import torch
from torch.nn.functional import normalize

import torchkmu
from tests.oracle import groups, randn, rows_of, sse
from tests.search.runs import mean_sse, run_on, start
from torchkmu._search import hartigan
from torchkmu._search.clusters import Clusters
from torchkmu._search.lloyd import settle
from torchkmu._search.settings import Settings

# Rows and centers. Either row of the pair gains by joining its neighbor, but both together lose.
PAIR = torch.tensor([[-1.0], [1], [-2.8], [2.6]]), torch.tensor([[0.0], [-2.8], [2.6]])
# A row of either pair gains by joining the one in the middle, but both together lose.
RIVALS = torch.tensor([[-3.8], [-1.8], [0], [1.6], [3.6]]), torch.tensor([[-2.8], [0], [2.6]])


@pytest.fixture
def every_row_uses_the_rule(monkeypatch):
    monkeypatch.setattr(hartigan, "SHARE", 1.0)


def stepped(X, centers, weights=None):
    run = run_on(rows_of(X, weights), centers.shape[-2], Settings(hartigan=True))
    partition = start(run, centers.flatten(0, -2))
    settle(partition, run, 1)
    return partition.near.labels.tolist()


@pytest.mark.parametrize("weight", [None, 100.0])
@pytest.mark.parametrize(
    ("case", "in_turn", "at_once"),
    [(PAIR, [0, 2, 1, 2], [1, 2, 1, 2]), (RIVALS, [0, 0, 1, 1, 2], [0, 1, 1, 1, 2])],
)
@pytest.mark.usefixtures("every_row_uses_the_rule")
def test_only_the_row_that_gains_most_moves(monkeypatch, device, case, in_turn, at_once, weight):
    X, centers = (t.to(device) for t in case)
    weights = weight and X.new_full((len(X),), weight)
    assert stepped(X, centers, weights) == in_turn
    monkeypatch.setattr(hartigan, "TURNS_BELOW_SIZE", 0)
    assert stepped(X, centers, weights) == at_once


@pytest.mark.usefixtures("every_row_uses_the_rule")
def test_each_problem_of_a_batch_has_its_own_turns():
    X, centers = (torch.stack([t, 2 * t]) for t in PAIR)
    assert stepped(X, centers) == [0, 2, 1, 2, 3, 5, 4, 5]


@pytest.mark.usefixtures("every_row_uses_the_rule")
def test_several_rows_join_a_larger_cluster_at_once():
    X = torch.tensor([-3.5, -1.5, 0, 0, 0, 0, 0, 1.4, 3.4])[:, None]
    assert stepped(X, torch.tensor([[-2.5], [0], [2.4]])) == [0, 1, 1, 1, 1, 1, 1, 1, 2]


@pytest.mark.parametrize("effort", ["fast", "balanced"])
def test_with_a_few_rows_for_each_center_a_fit_ends_clearly_lower_for_it(monkeypatch, effort):
    def error():
        return sum(torchkmu.fit(randn(800, 64), 256, effort=effort, seed=s).sse for s in range(3))

    lower = error()
    monkeypatch.setattr(hartigan, "TURNS_BELOW_SIZE", 0)
    assert lower < 0.99 * error()


def test_under_the_cosine_metric_masses_are_evened_as_far_as_rows_point_apart():
    """Clusters of 2, 8 and no rows, at a cosine of 1 in one problem and 1/2 in the other."""
    labels, signs = torch.tensor([0] * 2 + [1] * 8), torch.tensor([1.0, -1]).repeat(5)
    X = torch.stack([torch.stack([signs**2, spread * signs], 1) for spread in (0, 3**0.5)])
    rows = replace(rows_of(X), spherical=True)
    clusters = Clusters.of(rows, torch.eye(2)[[0] * 6], torch.cat([labels, labels + 3]))
    prices = hartigan.prices_of(clusters)
    assert prices.mass[[0, 1]].tolist() == pytest.approx([2, 8])
    assert prices.mass[[3, 4]].tolist() == pytest.approx([(20 / 3) ** 0.5, (80 / 3) ** 0.5])
    assert prices.scale[[2, 5]].tolist() == [1, 1]


@pytest.mark.parametrize("effort", ["fast", "balanced"])
@pytest.mark.parametrize(
    "X", [randn(1024, 64), groups(50, 4096, 64) + 20 * randn(4096, 64, seed=7)]
)
def test_a_cosine_fit_of_noisy_rows_is_about_as_good_as_a_euclidean_one_made_unit(X, effort):
    plain = torchkmu.fit(normalize(X), 256, effort=effort, seed=0)
    cosine = torchkmu.fit(X, 256, effort=effort, metric="cosine", seed=0)
    assert cosine.sse < 1.02 * sse(normalize(X), normalize(plain.centers))


@pytest.mark.parametrize("effort", ["fast", "balanced"])
def test_copies_of_one_row_cost_a_cosine_fit_of_the_others_nothing(effort):
    X, options = randn(1024, 64), {"effort": effort, "metric": "cosine"}
    padded = torch.cat([X, X[:1].expand(3000, -1)])
    assert mean_sse(padded, 128, 2, **options) < 1.007 * mean_sse(X, 128, 2, **options)
