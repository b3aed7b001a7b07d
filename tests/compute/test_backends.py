import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchkmu
from tests import oracle
from tests.oracle import randn, rows_of
from torchkmu._compute import onednn, tiled
from torchkmu._compute.backends import ladder
from torchkmu._compute.exact import exact_labels
from torchkmu._compute.finder import Finder
from torchkmu._compute.floats import Floats, OneDnn
from torchkmu._compute.hardware import Hardware
from torchkmu._compute.int8 import Int8
from torchkmu._compute.narrow import Half
from torchkmu._compute.nearest import Plain


class HalfOnAnyDevice(Half):
    def multiplier(self, c, factors):
        return lambda x: (x.float() @ c.float().mT) * factors[:, None]


def tuned(rows):
    found = [Floats(rows, torch.float32, reused) for reused in (True, False)]
    found.append(HalfOnAnyDevice(rows, reused=True))
    if rows.hardware.wide == torch.float64:
        found.append(Floats(rows, torch.float64, reused=False))
    if rows.device.type == "cuda" and Half.available(rows.device):
        found.append(Half(rows, reused=True))
    if rows.device.type == "cpu" and onednn.has_float_product():
        found.append(OneDnn(rows, reused=True))
    if rows.device.type == "cpu" and onednn.has_int8_product():
        found += [Int8(rows, reused, found[1]) for reused in (True, False)]
    return found


def assert_all_agree_with_plain(X, centers, scale=None, room=1 << 26):
    rows = rows_of(X, room=room)
    index = rows.span(0, rows.n)
    true, unscaled = (Plain(rows).nearest(index, centers, s) for s in (scale, None))
    table = oracle.distances(X, centers) * (1 if scale is None else oracle.wide(scale)[:, None])
    for backend in tuned(rows):
        near = backend.nearest(index, centers, scale)
        error = backend.error(index, centers, unscaled).cpu() * (1 if scale is None else 2)
        for labels, found, wanted in zip(near[:2], near[2:], true[2:], strict=True):
            actual = table.take_along_dim(labels.cpu()[..., None], 2)[..., 0]
            assert ((found - wanted).abs().cpu() <= error).all(), backend
            assert ((found.cpu() - actual).abs() <= error).all(), backend
        assert (near.labels != near.runners).all()
        assert_bounds_hold(backend.bounds(index, centers, 2), oracle.distances(X, centers))


def assert_bounds_hold(bounds, table):
    labels, floors, ceilings = (t.cpu().movedim(0, 2) for t in bounds)
    listed = table.gather(2, labels)
    assert ((floors <= listed) & (listed <= ceilings)).all()
    assert (table.scatter(2, labels, torch.inf).amin(2) >= floors[..., -1]).all()


@pytest.mark.parametrize(("room", "kept"), [(1 << 26, True), (1 << 16, False)])
def test_prepared_rows_are_kept_once_all_are_searched_if_there_is_room(device, room, kept):
    rows, centers = rows_of(randn(2, 900, 5).to(device), room=room), randn(2, 9, 5).to(device)
    backend, some = Floats(rows, torch.float32, reused=True), rows.span(3, 900, 7)
    before = backend.nearest(some, centers, None)
    assert backend.kept is None
    backend.nearest(rows.span(0, 900), centers, None)
    assert (backend.kept is not None) == kept
    assert all(map(torch.equal, before, backend.nearest(some, centers, None)))


@pytest.mark.parametrize(
    ("isa", "d", "m"), [("AVX512", 8, 2048), ("AVX2", 8, 4096), ("AVX512", 64, 4096)]
)
def test_only_short_rows_in_large_caches_get_half_a_tile(monkeypatch, isa, d, m):
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: isa)
    rows = rows_of(randn(9000, d))
    tiles = Floats(rows, torch.float32, False).distances(rows.span(0, 9000), randn(1, 256, d), None)
    assert next(tiles)[1].shape == (1, m, 256)


@given(chosen=st.sets(st.integers(0, 4 * 6 - 1), min_size=1))
def test_any_rows_of_a_batch_get_what_a_search_of_all_gives_them(device, chosen):
    rows, centers = rows_of(randn(4, 6, 2).to(device)), randn(4 * 3, 2, seed=1).to(device)
    finder, index = Finder(rows, 3), torch.tensor(sorted(chosen), device=device)
    some, every = (finder.search(-1, i, centers, None) for i in (index, rows.index))
    assert all(torch.equal(mine, theirs[index]) for mine, theirs in zip(some, every, strict=True))


def test_a_float_error_allows_for_each_rows_length_without_reading_it(device, monkeypatch):
    lengths = torch.logspace(-3, 3, 400)[:, None]
    X = torch.stack([randn(400, 6) * lengths, randn(400, 6, seed=1) / lengths]).to(device)
    rows, centers = rows_of(X), X[:, ::20].flatten(0, 1) * 1.01
    finder, index = Finder(rows, 20), rows.index[7:]
    finder.backends[0] = Floats(rows, torch.float32, reused=False)
    near = finder.search(0, index, centers, None)
    length = rows.lengths(rows.span(0, 400)).flatten()[index]
    needed = (2 * length + near.second.sqrt()) ** 2 * (6 + 8) * torch.finfo(torch.float32).eps
    monkeypatch.delattr(type(rows), "views")
    ratios = finder.error(0, index, centers, near) / needed
    assert 1 <= ratios.min() <= ratios.max() < 10


def test_plain_is_float64_brute_force(device):
    X, centers = randn(2, 300, 5).to(device), randn(2, 17, 5, seed=1).to(device)
    rows = rows_of(X, room=1 << 16)
    near = Plain(rows).nearest(rows.span(0, 300), centers, None)
    least, which = (X[:, :, None] - centers[:, None]).cpu().double().square().sum(3).sort(2)
    assert torch.equal(torch.stack(near[:2], 2).cpu(), which[..., :2])
    assert torch.allclose(torch.stack(near[2:], 2).cpu().double(), least[..., :2], rtol=1e-6)


@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 150), st.sampled_from([1, 3, 17, 70])),
    k=st.integers(2, 40),
    unit=st.sampled_from([1e-8, 1, 1e8]),
    shift=st.sampled_from([0, 1e4]),
    wild=st.sampled_from([1, 1e3]),
    scaled=st.booleans(),
    seed=st.integers(0, 999),
)
def test_tuned_back_ends_agree_with_plain(device, shape, k, unit, shift, wild, scaled, seed):
    X, centers = randn(*shape, seed=seed), randn(shape[0], k, shape[2], seed=seed + 1)
    X[:, 0] *= wild
    X[..., 0] *= wild
    scale = (randn(shape[0], k).sigmoid() / 3 + 2 / 3).to(device) if scaled else None
    X, centers = (((t + shift) * unit).to(device) for t in (X, centers))
    assert_all_agree_with_plain(X, centers, scale, room=1 << 16)


@pytest.mark.parametrize(("unit", "shift"), [(1, 0), (1, 1e12), (1e-22, 0), (1e9, 1)])
def test_float64_rows_are_centered_before_they_are_rounded(device, unit, shift):
    if Hardware.of(device).wide != torch.float64:
        pytest.skip("needs float64")
    X, centers = (randn(2, n, 70, seed=n, dtype=torch.float64) * unit + shift for n in (700, 90))
    scale = randn(2, 90, dtype=torch.float64).sigmoid() / 3 + 2 / 3
    assert_all_agree_with_plain(X.to(device), centers.to(device), scale.to(device))


@pytest.mark.parametrize(("unit", "apart"), [(1, 1e-3), (1, 1e-11), (1e-22, 1e-3), (1e-30, 0.1)])
def test_exact_labels_of_float64_rows_see_what_float32_cannot(unit, apart):
    X = unit * randn(6000, 128, dtype=torch.float64)
    centers = X[:100].repeat(2, 1) / 3 + unit * apart * randn(200, 128, seed=1).double()
    finder = Finder(rows_of(X), 200)
    assert finder.backends[0].tile_dtype == torch.float32
    labels = exact_labels(finder, finder.rows.index, centers)
    assert torch.equal(labels, oracle.distances(X, centers).argmin(1))


def test_tuned_back_ends_agree_on_tiles_large_enough_for_onednn(device):
    assert_all_agree_with_plain(randn(2, 700, 96).to(device), randn(2, 90, 96, seed=1).to(device))


@pytest.mark.parametrize("k", [8, 9, 21])
def test_centers_are_searched_in_blocks(device, monkeypatch, k):
    monkeypatch.setattr(tiled, "MAX_COLUMNS", 8)
    assert_all_agree_with_plain(randn(1, 200, 3).to(device), randn(1, k, 3, seed=1).to(device))


@pytest.mark.parametrize("apart", [0.0, 1e-6, 1e-3, 0.1])
def test_exact_labels_are_right_however_close_the_centers(device, apart):
    X = randn(6000, 128)
    centers = X[:100].repeat(2, 1) / 3 + apart * randn(200, 128, seed=1)
    rows = rows_of(X.to(device))
    labels = exact_labels(Finder(rows, 200), rows.index, centers.to(device))
    assert torch.equal(labels.cpu(), oracle.distances(X, centers).argmin(1))


def test_exact_ties_go_to_the_lower_label(device):
    X, centers = randn(6000, 128).sign(), randn(200, 128, seed=1).sign()
    table = (X[:, None].int() != centers.int()).sum(2)
    assert ((table == table.amin(1, keepdim=True)).sum(1) > 1).sum() > 1000
    rows = rows_of(X.to(device))
    labels = exact_labels(Finder(rows, 200), rows.index, centers.to(device))
    assert torch.equal(labels.cpu(), table.argmin(1))


def test_some_rows_of_a_batch_are_searched_among_their_own_centers(device):
    X, centers = randn(3, 50, 4), randn(3, 6, 4, seed=1)
    index = torch.tensor([3, 4, 9, 100, 149])
    finder = Finder(rows_of(X.to(device)), 6)
    labels = exact_labels(finder, index.to(device), centers.flatten(0, 1).to(device))
    true = oracle.distances(X, centers).argmin(2) + torch.tensor([[0], [6], [12]])
    assert torch.equal(labels.cpu(), true.flatten()[index])


def test_precision_steps_up_until_tight_clusters_are_told_apart(device):
    far = 1e4 * randn(4, 128).repeat(1500, 1)
    X = (far + randn(6000, 128, seed=1)).to(device)
    finder, centers = Finder(rows_of(X), 256), X[:256].clone()
    finder.calibrate(centers)
    labels = finder.nearest(finder.rows.index, centers).labels
    assert (labels.cpu() == oracle.distances(X, centers).argmin(1)).float().mean() > 0.99


def test_ordinary_data_keeps_the_quickest_back_end(device):
    X = randn(6000, 128).to(device)
    finder = Finder(rows_of(X), 256)
    quickest = finder.backends[0]
    finder.calibrate(X[:256] / 2)
    assert finder.backends[0] is quickest
    assert not isinstance(quickest, Plain)


def test_the_environment_forces_a_back_end(monkeypatch):
    monkeypatch.setenv("TORCHKMU_BACKEND", "plain")
    assert [type(b) for b in ladder(rows_of(randn(9, 2)), 3, narrow=True, reused=True)] == [Plain]
    monkeypatch.setenv("TORCHKMU_BACKEND", "quick")
    with pytest.raises(ValueError, match="TORCHKMU_BACKEND='quick' is unknown"):
        torchkmu.fit(randn(9, 2), 3)


@pytest.mark.parametrize("d", [4, 128])
@pytest.mark.parametrize("problems", [1, 2])
def test_far_rows_that_a_glance_misses_are_told_apart(device, d, problems):
    X = randn(problems, 6000, d)
    far = rows_of(X).glance()[0, :20] + 1
    X[-1, far] += 1e6 + 30 * randn(4, d, seed=1).repeat(5, 1)
    centers = torch.cat([X[:, far[:4]], X[:, 100:352] / 2], 1)
    finder = Finder(rows_of(X.to(device)), 256)
    quickest = finder.backends[0]
    finder.calibrate(centers.flatten(0, 1).to(device))
    assert finder.backends[0] is quickest
    near = finder.nearest(finder.rows.index, centers.flatten(0, 1).to(device))
    assert (near.labels.view(problems, -1)[-1, far] % 256).tolist() == [0, 1, 2, 3] * 5
