import pytest
import torch

import torchkmu
from tests import oracle
from tests.oracle import randn, rows_of
from torchkmu._compute import districts, neighborhoods
from torchkmu._compute.finder import Finder
from torchkmu._compute.floats import Floats
from torchkmu._compute.nearest import Nearest
from torchkmu._compute.neighborhoods import Neighborhoods

N, K = 60_000, 600
X = randn(N, 3)
CENTERS = X[:K].clone()


def searched(X, centers, scale=None, room=1 << 26):
    """Most rows, once the centers have moved from X[:K]: by neighborhoods, and all distances."""
    finder = Finder(rows_of(X, room=room), K)
    finder.calibrate(X[:K])
    around, index = Neighborhoods(finder, X[:K].clone()), finder.rows.index
    last, index = finder.nearest(index, X[:K]), index[index % 7 > 0]
    assert around.cost(len(index)) < 1
    if (centers - X[:K]).norm(dim=1).max() > 1:  # a jump gives its rows out anew
        last = finder.nearest(finder.rows.index, centers)
    true = oracle.distances(X[index], centers).mul_(1 if scale is None else scale)
    return around.search(index, centers, scale, last), true


def assert_right(near, true, share):
    for labels, distances in ((near.labels, near.first), (near.runners, near.second)):
        assert torch.allclose(distances.double(), true.gather(1, labels[:, None])[:, 0], 1e-3, 1e-4)
    assert (near.labels != near.runners).all()
    assert (near.labels == true.argmin(1)).double().mean() >= share


@pytest.mark.parametrize("room", [1 << 26, 1 << 20], ids=["rows kept", "no room"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_search_finds_what_a_full_one_does(dtype, room):
    moved, scale = CENTERS + 0.03 * randn(K, 3, seed=1), 1 - 0.02 * randn(K, seed=2).abs()
    assert_right(*searched(X.to(dtype), moved.to(dtype), scale.to(dtype), room), share=0.999)


@pytest.mark.parametrize("share", [0.5, 0.001], ids=["half", "too few for a glance"])
def test_rows_that_float32_would_blur_are_searched_in_float64(share):
    far = X + 3000 * (torch.arange(N) % round(1 / share) == 1)[:, None]
    assert_right(*searched(far, far[:K] + 0.03 * randn(K, 3, seed=1)), share=0.999)


def test_centers_that_have_jumped_are_found():
    jumped = CENTERS.clone()
    jumped[:50] = CENTERS[50:100] + 0.05
    assert_right(*searched(X, jumped), share=0.999)


def test_a_jump_has_only_the_neighborhoods_that_it_touches_drawn_anew(monkeypatch):
    finder, jumped = Finder(rows_of(X), K), CENTERS.clone()
    jumped[0] = CENTERS[1] + 0.01
    around, fresh = Neighborhoods(finder, CENTERS), Neighborhoods(finder, jumped)
    drawn, draw = [], around._draw
    monkeypatch.setattr(around, "_draw", lambda c, some: drawn.append(some) or draw(c, some))
    last = finder.nearest(finder.rows.index, jumped)
    for _ in range(2):
        around.search(finder.rows.index, jumped, None, last)
    (labels,) = drawn
    assert len(labels) < K / 5
    assert torch.equal(around.table[labels], fresh.table[labels])
    assert torch.isin((fresh.table == 0).any(1).nonzero(), labels).all()


def test_rows_at_the_edge_of_a_neighborhood_get_a_full_search(monkeypatch):
    wide = randn(N, 6)
    moved = wide[:K] + 0.1 * randn(K, 6, seed=1)
    near, true = searched(wide, moved)
    assert_right(near, true, share=0.98)
    monkeypatch.setattr(neighborhoods, "INSIDE", 100)
    blind, _ = searched(wide, moved)
    assert (near.first - true.amin(1)).mean() < 0.5 * (blind.first - true.amin(1)).mean()


def test_no_row_need_be_inside():
    finder = Finder(rows_of(X), K)
    true = finder.nearest(finder.rows.index, CENTERS)
    far = Nearest(true.labels, true.runners, true.first + 100, true.second + 100)
    near = Neighborhoods(finder, CENTERS).search(finder.rows.index, CENTERS, None, far)
    assert all(map(torch.equal, near, true))


def test_they_are_used_only_where_they_pay(monkeypatch):
    def used(X, k=K):
        return Neighborhoods.of(Finder(rows_of(X), k), X[:k]) is not None

    assert used(X)
    assert not used(X, 128)
    assert not used(X[:6000])
    assert not used(randn(N, 24))
    monkeypatch.setenv("TORCHKMU_BACKEND", "plain")
    assert not used(X)


@pytest.mark.parametrize(("d", "k", "size"), [(3, 1500, 40), (8, 1500, 96), (8, 480, 40)])
def test_they_are_larger_in_more_dimensions_if_that_still_pays(d, k, size):
    wide = randn(2 * N, d)
    assert Neighborhoods.of(Finder(rows_of(wide), k), wide[:k]).table.shape == (k, size)


def test_a_fit_is_as_good_as_without_them(monkeypatch):
    calls, around = [], Floats.nearest_among
    monkeypatch.setattr(districts, "MAX_D", 0)
    monkeypatch.setattr(Floats, "nearest_among", lambda *args: calls.append(1) or around(*args))
    result = torchkmu.fit(X, K, seed=0)
    oracle.check(result, X)
    assert calls
    monkeypatch.setattr(neighborhoods, "MAX_D", 0)
    assert result.sse < 1.002 * torchkmu.fit(X, K, seed=0).sse
