from dataclasses import replace

import pytest
import torch

import torchkmu
from tests import oracle
from tests.oracle import randn, rows_of
from torchkmu._compute.bags import Bags
from torchkmu._compute.finder import Finder
from torchkmu._search.clusters import Clusters
from torchkmu._search.partition import Partition

X, K = randn(6000, 40) + 2, 12
WEIGHTS = randn(6000, seed=1).abs().add(0.1) * (torch.arange(6000) % 9 > 0)
KINDS = {
    "plain": rows_of(X),
    "small tiles": rows_of(X, room=1 << 14),
    "weighted": rows_of(X, WEIGHTS),
    "counts": rows_of(X, 1 / torch.arange(1.0, 6001)[torch.arange(6000) * 7 % 6000]),
    "cosine": replace(rows_of(X * WEIGHTS[:, None], WEIGHTS), spherical=True),
    "sample": rows_of(X).subset(torch.arange(1, 6000, 3)[None], WEIGHTS[:2000]),
    "batch": rows_of(X.view(2, 3000, 40)),
    "float64": rows_of(X.double() / 3, WEIGHTS.double()),
    "float64, cosine": replace(rows_of(X.double()), spherical=True),
}


def bags_of(rows, error=40.0):
    return Bags.of(rows, torch.full((len(rows),), error))


@pytest.mark.parametrize("rows", KINDS.values(), ids=KINDS)
def test_bags_give_the_same_clusters_as_single_rows(rows):
    labels, movers = rows.index * K // len(rows), rows.index[::7]
    moves = torch.stack([labels[movers] ^ 1, labels[movers]])
    bags, centers = bags_of(rows), rows.read(rows.index[2:][:K])
    assert bags.pay(moves, K)
    plain, bagged = (Clusters.of(rows, centers, labels, way) for way in (None, bags))
    for clusters in (plain, bagged):
        clusters.add(movers, moves)
        clusters.recenter()
    assert torch.equal(bagged.count, plain.count)
    eps = torch.finfo(rows.dtype).eps
    assert torch.allclose(bagged.centers, plain.centers, rtol=16 * eps, atol=0)
    assert torch.allclose(bagged.errors(), plain.errors(), rtol=80 * eps, atol=0)


@pytest.mark.parametrize("light", [30, 3000])
def test_heavy_rows_leave_no_trace_in_a_cluster_of_light_ones(light):
    rows = rows_of(X, torch.where(torch.arange(6000) < light, 1e-7, 1.0))
    labels, bags = torch.zeros_like(rows.index), bags_of(rows)
    clusters = Clusters.of(rows, X[:2], labels, bags)
    clusters.add(rows.index[light:], torch.stack([labels + 1, labels])[:, light:])
    clusters.recenter()
    assert bags.heavy.sum() == 6000 - light
    assert torch.allclose(clusters.centers[0], X[:light].mean(0), atol=1e-4)


UNFIT = {
    "far from zero": rows_of(X + 100),
    "one problem far from zero": rows_of(torch.stack([X, X + 100])),
    "too short to make unit": replace(rows_of(X * 1e-30), spherical=True),
    "made unit in float32": replace(rows_of(X.double()), spherical=True, unit_dtype=torch.float32),
    "strided": rows_of(X[::2]),
    "no rows": rows_of(X[:0]),
}


@pytest.mark.parametrize("rows", UNFIT.values(), ids=UNFIT)
def test_rows_that_bags_would_serve_badly_get_none(rows):
    assert bags_of(rows) is None


def test_bags_are_given_up_once_clusters_prove_tight():
    means = randn(K, 40, seed=2)
    tight, centers = means.repeat(500, 1) + 1e-4 * randn(6000, 40), means + randn(K, 40, seed=3) / 3
    rows = rows_of(tight)
    near = Finder(rows, K).nearest(rows.index, centers)
    partition = Partition.of(rows, centers, near, Bags.of(rows, near.first))
    assert partition.clusters.bags
    assert partition.sse()[0] == pytest.approx(oracle.sse(tight, partition.centers), rel=1e-6)
    assert not partition.clusters.bags


@pytest.mark.parametrize("bagged", [False, True])
def test_tidy_centers_are_zero_where_all_their_rows_are_and_keep_tiny_means(bagged):
    labels = torch.arange(6000) % K
    sparse = X.abs() * (torch.arange(40) % K == labels[:, None])
    sparse[:, -1] = 1e-12
    rows, anchors = rows_of(sparse, WEIGHTS), randn(K, 40)
    anchors[:, -1] = 0
    clusters = Clusters.of(rows, anchors, labels, bags_of(rows) if bagged else None)
    assert ((clusters.centers != 0) & (sparse[:K] == 0)).any()
    assert torch.equal(clusters.tidy_centers(), clusters.centers * (sparse[:K] != 0))


def test_the_centers_of_sparse_rows_are_as_sparse_as_their_means():
    columns = randn(K, 200) > 1
    sparse = randn(20_000, 200).abs().add(1) * columns.repeat(2000, 1)[:20_000]
    result = torchkmu.fit(sparse, K, effort="fast", seed=0)
    assert torch.equal(result.centers[result.labels] != 0, sparse != 0)
