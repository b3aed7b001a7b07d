"""Data like a transformer's hidden states stays in int8, at no cost in error."""

from dataclasses import replace

import pytest
import torch

import torchkmu
from tests import oracle
from tests.compute.test_backends import assert_all_agree_with_plain
from tests.oracle import randn, rows_of
from torchkmu._compute import int8, onednn
from torchkmu._compute.exact import exact_labels
from torchkmu._compute.finder import Finder

pytestmark = pytest.mark.skipif(not onednn.has_int8_product(), reason="needs int8 products")

N, D, K = 6000, 96, 256


def far_rows(every=20):
    X = randn(N, D)
    X[::every] += 100 * randn(D, seed=1)
    return X


def wild_columns():
    X = randn(N, D)
    X[:, [5, 70]] += 40 * randn(N, 2, seed=1).sign()
    return X


def calibrated(X):
    finder, centers = Finder(rows_of(X), K), torchkmu.fit(X, K, effort="fast", seed=0).centers
    finder.calibrate(centers)
    return finder, centers


@pytest.mark.parametrize(("X", "setting"), [(far_rows(), "MAX_BLUR"), (wild_columns(), "WILD")])
def test_outliers_do_not_make_the_search_step_up(monkeypatch, X, setting):
    finder, centers = calibrated(X)
    assert isinstance(finder.backends[0], int8.Int8)
    table, labels = oracle.distances(X, centers), finder.nearest(finder.rows.index, centers).labels
    assert table.gather(1, labels[:, None]).sum() < 1.0001 * table.amin(1).sum()
    assert torch.equal(exact_labels(finder, finder.rows.index, centers), table.argmin(1))
    monkeypatch.setattr(int8, setting, torch.inf)
    assert not isinstance(calibrated(X)[0].backends[0], int8.Int8)


def test_int8_is_given_up_if_most_rows_would_be_searched_twice():
    finder, _ = calibrated(randn(N, D) + 100 * randn(4, D, seed=1).repeat(N // 4, 1))
    assert not isinstance(finder.backends[0], int8.Int8)


@pytest.mark.parametrize(("X", "wild"), [(randn(N, D), []), (wild_columns() + 9, [5, 70])])
def test_only_columns_that_dwarf_the_rest_are_kept_whole(X, wild):
    assert int8._wild_columns(rows_of(X)).tolist() == wild


@pytest.mark.parametrize("problems", [1, 2])
@pytest.mark.parametrize("scaled", [False, True])
def test_the_bounds_hold_with_both_kinds_of_outlier(problems, scaled):
    X = wild_columns()[:1200]
    X[::20] *= 50
    X = X.view(problems, -1, D)
    scale = randn(problems, 60).sigmoid() / 3 + 2 / 3 if scaled else None
    assert_all_agree_with_plain(X, X[:, :60] + randn(60, D, seed=2), scale)


@pytest.mark.parametrize("k", [127, 128])
def test_rows_that_are_not_kept_are_rounded_only_for_many_centers(k):
    rows = rows_of(randn(20_000, 128))
    assert isinstance(Finder(rows, k).backends[0], int8.Int8)
    for unkept in Finder(rows, k, reused=False), Finder(replace(rows, room=1 << 20), k):
        assert isinstance(unkept.backends[0], int8.Int8) == (k == 128)


@pytest.mark.parametrize("k", [1, 2, 4, 5])
def test_few_centers_are_fitted_as_well_as_in_floats(monkeypatch, k):
    X = randn(9000, 6) @ randn(6, 512, seed=1) + randn(9000, 512, seed=2)
    assert isinstance(Finder(rows_of(X), k).backends[0], int8.Int8)
    results = [torchkmu.fit(X, k, seed=seed) for seed in range(5)]
    oracle.check(results[0], X)
    monkeypatch.setattr("torchkmu._compute.backends.NARROW_MIN_D", 1000)
    in_floats = min(torchkmu.fit(X, k, seed=r.seed).sse for r in results)
    # The least rounding can send a seed to another optimum, half a percent up or down.
    assert float(min(r.sse for r in results) / in_floats) == pytest.approx(1, abs=1e-3)
