"""Fits of a sample, where a fair one is likely to miss the rows that matter."""

from unittest.mock import Mock

import pytest
import torch

import torchkmu
from tests.oracle import check, randn, rows_of, with_strays
from torchkmu._compute.draw import Chance
from torchkmu._compute.finder import Finder
from torchkmu._search import retake
from torchkmu._search.labels import label

N = 200_000
STRAYED = with_strays(N)


@pytest.fixture
def retakes(monkeypatch):
    monkeypatch.setattr(retake, "sample_by_error", Mock(wraps=retake.sample_by_error))
    return retake.sample_by_error


def alone(result):
    return (result.counts == 1).sum(-1).tolist()


@pytest.mark.parametrize("effort", ["fast", "balanced"])
def test_rows_between_the_clusters_get_centers(device, retakes, effort):
    result = torchkmu.fit(STRAYED.to(device), 16, effort=effort, seed=0)
    check(result, STRAYED)
    assert retakes.called
    assert alone(result) == 6
    assert result.sse < 2 * N


def test_they_do_in_one_problem_of_a_batch():
    X = torch.stack([randn(N, 2), STRAYED])
    result = torchkmu.fit(X, 16, effort="fast", seed=0)
    check(result, X)
    assert alone(result) == [0, 6]


def test_they_do_among_masked_rows():
    X, weights = torch.cat([torch.full((N, 2), 1e5), STRAYED]), torch.arange(2 * N) >= N
    result = torchkmu.fit(X, 16, weights=weights, effort="fast", seed=0)
    check(result, X, weights)
    assert result.sse < 2 * N


def test_a_light_half_of_the_rows_gets_a_center():
    X, weights = randn(N, 2), torch.ones(N)
    X[::2] += 1e5
    weights[::2] = 1e-7
    assert torchkmu.fit(X, 4, weights=weights, effort="fast", seed=0).sse < N


def test_the_history_is_that_of_the_last_sample():
    result = torchkmu.fit(STRAYED, 16, effort="fast", seed=0)
    kept = [float(result.initial_sse), *(r.sse for r in result.history if r.accepted)]
    assert kept == sorted(kept, reverse=True)
    assert kept[0] > 10 * kept[-1]
    assert kept[-1] == pytest.approx(float(result.sse), rel=0.1)


@pytest.mark.parametrize(
    ("option", "reason"),
    [({"max_time": 0}, "max_time"), ({"callback": lambda _: True}, "callback")],
)
def test_a_fit_that_was_stopped_takes_no_second_sample(retakes, option, reason):
    result = torchkmu.fit(STRAYED, 16, effort="fast", seed=0, **option)
    assert alone(result) < 6
    assert (result.stop_reason, retakes.called) == (reason, False)


@pytest.mark.parametrize(("d", "k"), [(1, 4), (2, 4), (2, 256), (16, 64)])
def test_a_fair_sample_is_not_taken_again(retakes, d, k):
    torchkmu.fit(randn(N, d), k, effort="fast", seed=0)
    assert not retakes.called


def test_the_second_sample_keeps_large_errors_and_small_clusters_and_stands_for_all(device):
    X = randn(N, 2)
    X[:3] = torch.tensor([[1e4, 0], [0, 300], [0, -300]])
    rows = rows_of(X.to(device))
    labeling = label(Finder(rows, 2), torch.tensor([[0, 0], [1e4, 0]], device=device))
    some = retake.sample_by_error(rows, labeling, 5000, Chance(0, rows))
    assert some.members[:3].tolist() == [0, 1, 2]
    assert some.weights[:3].tolist() == pytest.approx([1] * 3)
    assert float(some.weights.sum()) == pytest.approx(N, rel=0.05)
