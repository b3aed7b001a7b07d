import pytest
import torch

from tests import oracle
from tests.oracle import randn, rows_of
from tests.search.runs import run_on, start
from torchkmu._search.lloyd import settle
from torchkmu._search.settings import EFFORTS, Settings


def weighted_sse(X, weights, centers):
    return float(oracle.distances(X, centers).amin(1) @ oracle.wide(weights))


@pytest.mark.parametrize("weighted", [False, True])
def test_utility_is_the_rise_in_sse_without_the_center(device, weighted):
    X, weights = randn(400, 3).to(device), (randn(400, seed=1).abs() ** weighted).to(device)
    run = run_on(rows_of(X, weights if weighted else None), 9, Settings())
    partition = start(run)
    settle(partition, run, 1000)
    centers, sse = partition.centers, weighted_sse(X, weights, partition.centers)
    without = [weighted_sse(X, weights, centers[torch.arange(9) != j]) - sse for j in range(9)]
    utilities = partition.utilities(partition.clusters.errors())
    assert utilities.tolist() == pytest.approx(without, rel=1e-4)


@pytest.mark.parametrize("settings", [Settings(), EFFORTS["balanced"]])
def test_the_running_sums_give_the_sse_of_the_partition(device, settings):
    X = (randn(5000, 6) + 1000).to(device)
    run = run_on(rows_of(X), 40, settings)
    partition = start(run)
    settle(partition, run, 12)
    own = oracle.wide(partition.centers)[partition.near.labels.cpu()]
    assert partition.sse()[0] == pytest.approx(float((oracle.wide(X) - own).square().sum()), 1e-6)


def test_the_sse_keeps_its_digits_when_tight_clusters_are_far_from_their_first_centers():
    X = torch.tensor([[0.0], [1e6]]).repeat(500, 1) + randn(1000, 1)
    partition = start(run_on(rows_of(X), 2, Settings()), torch.tensor([[4e5], [6e5]]))
    assert partition.sse()[0] == pytest.approx(oracle.sse(X, partition.centers), rel=1e-6)


def test_a_copy_goes_its_own_way():
    run = run_on(rows_of(randn(5000, 6)), 40, EFFORTS["balanced"])
    partition = start(run)
    sse, labels, copy = partition.sse(), partition.near.labels.clone(), partition.copy()
    settle(copy, run, 5)
    assert copy.sse() < partition.sse() == sse
    assert torch.equal(partition.near.labels, labels)
