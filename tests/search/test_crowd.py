"""Steps among small clusters, beside one that has most of the rows."""

import math

import pytest
import torch

from tests.oracle import randn, rows_of
from tests.search.runs import mean_sse
from torchkmu._search import crowd
from torchkmu._search.clusters import Clusters

K, N = 20, 2000


def clustered(crowded, spread):
    """So many rows of that spread have the first center, and the others share the rest."""
    labels = torch.arange(N) % (K - 1) + 1
    labels[:crowded] = 0
    return randn(N, 8) * torch.where(labels == 0, spread, 1.0)[:, None], labels


@pytest.mark.parametrize(
    ("problems", "shares"),
    [
        ([(1800, 0.1)], [0.1]),
        ([(1800, 1.0)], [1]),
        ([(900, 0.1)], [1]),
        ([(1800, 0.1), (1200, 0.0)], [0.1, 0.4]),
        ([(1800, 0.1), (0, 0.1)], [0.1, 1]),
        ([(1800, 0.1), (1800, 1.0)], [0.1, 1]),
    ],
    ids=["a crowd", "too loose", "too few", "two crowds", "one has none", "one is loose"],
)
def test_a_crowd_is_large_and_tight(problems, shares):
    X, labels = map(torch.stack, zip(*(clustered(*problem) for problem in problems), strict=True))
    rows = rows_of(X)
    clusters = Clusters.of(rows, torch.zeros(len(X) * K, 8), (labels + rows.firsts(K)).flatten())
    assert crowd.shares_outside(clusters) == pytest.approx(shares)


def test_masked_rows_are_left_out_too():
    X, labels = clustered(900, 0.1)
    weights = torch.stack([torch.arange(N) < 1000, torch.arange(N) >= 1500]).float()
    rows = rows_of(X.repeat(2, 1, 1), weights)
    clusters = Clusters.of(rows, torch.zeros(2 * K, 8), (labels + rows.firsts(K)).flatten())
    assert crowd.shares_outside(clusters) == pytest.approx([0.05, 0.25])


@pytest.mark.parametrize("effort", ["fast", "balanced"])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_short_problem_in_a_batch_ends_about_as_low_as_alone(effort, metric):
    X, options = randn(2, 3000, 16), {"effort": effort, "metric": metric}
    weights = torch.arange(3000) < torch.tensor([[300], [3000]])
    together = mean_sse(X, 100, 3, weights=weights, **options)
    assert together[0] < 1.045 * mean_sse(X[0, :300], 100, 3, **options)


@pytest.mark.parametrize("effort", ["fast", "balanced"])
@pytest.mark.parametrize("batched", [False, True], ids=["quiet rows", "a padded batch"])
def test_a_fit_of_few_rows_beside_a_crowd_ends_clearly_lower_for_it(monkeypatch, effort, batched):
    X = torch.cat([randn(200, 64), randn(5000, 64, seed=1) * (0 if batched else 1e-3)])
    X = torch.stack([X, -X]) if batched else X
    lower = mean_sse(X, 64, 2, effort=effort).sum()
    monkeypatch.setattr(crowd, "LARGE", math.inf)
    assert lower < 0.98 * mean_sse(X, 64, 2, effort=effort).sum()
