import pytest
import torch

import torchkmu
from tests import oracle
from tests.oracle import randn, rows_of
from tests.search.runs import run_on
from torchkmu._compute import districts, keys
from torchkmu._compute.districts import Districts
from torchkmu._compute.exact import exact_labels
from torchkmu._compute.finder import Finder
from torchkmu._compute.floats import Floats
from torchkmu._entry.memory import MIN_ROOM
from torchkmu._search.settings import EFFORTS
from torchkmu._search.start import resume

N, K = 20_000, 1200
X = randn(N, 2)
HARD = {
    "heavy tails": X / randn(N, 1, seed=1).abs(),
    "far from zero": X + 1e4,
    "two distant groups": X + 1e5 * (torch.arange(N) % 2)[:, None],
    "ties and copies": (6 * X).round(),
    "a line": X[:, :1],
    "tiny": X * 1e-18,
}


def searched(X, centers, scale=None, room=1 << 26):
    """Most rows by districts, whether or not they pay, and all their distances."""
    finder = Finder(rows_of(X, room=room), K)
    index = finder.rows.index[::3].contiguous()
    near = Districts(finder.rows, X[:K]).nearest(finder.backends[0], index, centers, scale)
    return near, oracle.distances(X[index], centers).mul_(1 if scale is None else scale)


def is_right(near, true):
    least = true.topk(2, largest=False).values
    labeled = true.gather(1, torch.stack([near.labels, near.runners], 1))
    found = torch.stack([near.first, near.second], 1).double()
    close = all(torch.allclose(t, least, 1e-3, 2e-5) for t in (labeled, found))
    return close and bool((near.labels != near.runners).all())


@pytest.mark.parametrize("size", [districts.SIZES[0], districts.SIZES[-1]])
@pytest.mark.parametrize("room", [1 << 26, MIN_ROOM], ids=["rows kept", "least room"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_search_finds_the_two_nearest(monkeypatch, dtype, room, size):
    monkeypatch.setattr(districts, "SIZES", [size])
    assert is_right(*searched(X.to(dtype), randn(K, 2, seed=1).to(dtype), room=room))


@pytest.mark.parametrize("spread", [0.05, 1.0])
def test_a_center_whose_distances_are_scaled_down_is_found_from_afar(spread):
    assert is_right(*searched(X, X[-K:], (spread * randn(K, seed=1)).exp()))


def test_the_hubs_need_not_suit_the_centers():
    assert is_right(*searched(X, 0.1 * X[-K:] + 1))


def test_rows_that_a_district_cannot_be_sure_of_get_a_plain_search(monkeypatch):
    wide = randn(N, 5)
    monkeypatch.setattr(districts, "SIZES", [32])
    assert is_right(*searched(wide, wide[-K:]))
    monkeypatch.setattr(districts, "SLACK", -100)
    assert not is_right(*searched(wide, wide[-K:]))


def test_few_distances_are_measured(monkeypatch):
    measured, usual = [], keys.numbered
    monkeypatch.setattr(keys, "numbered", lambda t, *a: measured.append(t.numel()) or usual(t, *a))
    rows = rows_of(X)
    Districts(rows, X[:K]).nearest(Floats(rows, torch.float64, True), rows.index, X[:K], None)
    assert 0 < sum(measured) < 0.2 * N * K


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", HARD)
def test_exact_labels_are_those_of_the_plain_back_end(name, dtype):
    data = HARD[name].to(dtype)
    finder = Finder(rows_of(data), K)
    labels = exact_labels(finder, finder.rows.index, data[:K])
    assert finder.cost(N, data[:K]) < 1
    assert torch.equal(labels, finder.search(-1, finder.rows.index, data[:K], None).labels)


def test_they_are_used_only_where_they_pay():
    def used(X, k=K, count=N):
        return Finder(rows_of(X), k).cost(count, X.flatten(0, -2)[:k]) < 1

    assert used(X)
    assert not used(X, k=256, count=1e6)
    assert not used(X, count=2000)
    assert not used(randn(N, 16))
    assert not used(torch.stack([X, X]))


@pytest.mark.parametrize(("d", "effort"), [(3, "fast"), (3, "balanced"), (6, "balanced")])
def test_shortlists_give_way_in_few_dimensions(d, effort):
    def listed(d):
        data = randn(120_000, d)
        run = run_on(rows_of(data), 3000, EFFORTS[effort])
        return resume(run, data[:3000]).shortlists is not None and run.listed

    assert listed(20)
    assert not listed(d)


@pytest.mark.parametrize(
    "options", [{}, {"metric": "cosine"}, {"weights": randn(N, seed=1).clamp(min=-0.5) + 0.5}]
)
def test_a_fit_is_as_good_as_without_them(monkeypatch, options):
    data, calls, nearest = randn(N, 3), [], Districts.nearest
    monkeypatch.setattr(Districts, "nearest", lambda *args: calls.append(1) or nearest(*args))
    result = torchkmu.fit(data, K, effort="fast", seed=0, **options)
    oracle.check(result, data, options.get("weights"))
    assert calls
    monkeypatch.setattr(districts, "MAX_D", 0)
    assert torch.equal(result.predict(data), result.labels)
    assert result.sse < 1.005 * torchkmu.fit(data, K, effort="fast", seed=0, **options).sse
