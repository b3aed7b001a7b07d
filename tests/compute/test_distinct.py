from dataclasses import replace

import pytest
import torch

import torchkmu
from tests import oracle
from tests.oracle import randn, rows_of
from tests.search.runs import switch_off
from torchkmu._compute import distinct
from torchkmu._compute.distinct import Distinct

N, K = 20_000, 64
PADDED = randn(N, 5) * (randn(N, 1, seed=1) > 0)
COLORS = randn(N, 3).mul(5).add(128).to(torch.uint8)


@pytest.mark.parametrize("spherical", [False, True])
@pytest.mark.parametrize("X", [PADDED, COLORS.double()], ids=["one row often", "many rows"])
def test_copies_become_rows_that_weigh_as_much(X, spherical):
    weights = randn(N, seed=2, dtype=X.dtype).clamp(min=0)
    rows = replace(rows_of(X, weights), spherical=spherical)
    fewer, places = Distinct.of(rows, K)
    assert torch.equal(fewer.read(places), rows.read(rows.index))
    assert len(fewer) == fewer.total <= len(X.unique(dim=0)) + N / distinct.MAX_COPIES + 1
    assert torch.allclose(
        fewer.weights, weights.new_zeros(len(fewer)).index_add(0, places, weights)
    )
    assert places.bincount().max() <= distinct.MAX_COPIES


def test_rows_that_differ_in_their_last_bits_are_no_copies():
    X = PADDED.double() + 1
    X[::3, 2] += 2.0**-50
    fewer, places = Distinct.of(rows_of(X), K)
    assert torch.equal(fewer.read(places), X)


@pytest.mark.parametrize(
    ("rows", "k"),
    [
        (rows_of(randn(N, 5)), K),
        (rows_of(randn(N, 5) * (randn(N, 1, seed=1) > -1.5)), K),
        (rows_of(PADDED.repeat(7, 1)), 8),
        (rows_of(PADDED), 5000),
        (rows_of(PADDED, room=1 << 20), K),
        (rows_of(PADDED.expand(2, -1, -1)), K),
    ],
    ids=["no copies", "few copies", "too many rows", "many centers", "no room", "a batch"],
)
def test_rows_stay_as_they_are(rows, k):
    assert Distinct.of(rows, k) is None


@pytest.mark.parametrize(
    ("X", "options"),
    [
        (PADDED, {}),
        (PADDED, {"weights": randn(N, seed=2).clamp(min=0)}),
        (PADDED + 0.5, {"metric": "cosine"}),
        (COLORS, {}),
    ],
    ids=["padded", "weighted", "cosine", "colors"],
)
def test_a_fit_is_of_all_rows_and_as_good_as_with_the_copies(X, options, monkeypatch):
    merged = torchkmu.fit(X, K, seed=0, **options)
    oracle.check(merged, X, options.get("weights"))
    merged.labels.add_(1)  # they are the caller's to write to
    merged.counts.add_(1)
    switch_off(monkeypatch, "distinct")
    plain = torchkmu.fit(X, K, seed=0, **options)
    assert not torch.equal(merged.centers, plain.centers)
    assert merged.sse < 1.01 * plain.sse


@pytest.mark.parametrize(("n", "k"), [(1000, 4), (1000, K), (N, 4)])
def test_few_rows_are_merged_for_any_number_of_centers(n, k):
    assert len(Distinct.of(rows_of(PADDED[:n]), k).rows) < 0.6 * n


def test_too_few_distinct_rows_are_still_counted():
    X = randn(10, 4).repeat(N // 10, 1)
    assert Distinct.of(rows_of(X), K)
    with pytest.warns(UserWarning, match="only 10 distinct rows"):
        result = torchkmu.fit(X, K, seed=0)
    oracle.check(result, X)
    assert result.sse == 0
