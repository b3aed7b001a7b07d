"""The kernel itself: on a GPU with `--device cuda`, and otherwise in Triton's interpreter."""

import functools
import importlib.util
import multiprocessing
import os
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchkmu
from torchkmu._compute import fused
from torchkmu._compute.exact import exact_labels
from torchkmu._compute.finder import Finder
from torchkmu._compute.hardware import Hardware
from torchkmu._compute.nearest import Plain
from torchkmu._compute.rows import Rows
from torchkmu._compute.team import Team

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")


@functools.cache
def interpreter():
    """Triton reads TRITON_INTERPRET when it is imported, so it gets a process of its own."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module", autouse=True)
def _close_interpreter():
    yield
    interpreter().shutdown()
    interpreter.cache_clear()


def interpret(name, arguments):
    os.environ["TRITON_INTERPRET"] = "1"
    warnings.filterwarnings("ignore", module="triton")  # NumPy's, on overflow
    try:
        globals()[name].__wrapped__(**arguments)
    except pytest.fail.Exception as failure:  # which cannot be pickled
        raise AssertionError(str(failure)) from failure


def runs_kernel(test):
    @functools.wraps(test)
    def run(device, **arguments):
        if device.type != "cuda":
            arguments["device"] = torch.device("cpu")
            return interpreter().submit(interpret, test.__name__, arguments).result()
        if not fused._suits(device):
            pytest.skip("this GPU takes the tensor-op path")
        return test(device, **arguments)

    return needs_triton(run)


def normal(device, *shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed)).to(device)


def rows_of(data, device, problems=1, **changes):
    rows = Rows(
        data=data,
        problems=problems,
        weighting=None,
        dtype=torch.float32,
        gain=1.0,
        spherical=False,
        room=1 << 26,
        hardware=Hardware.of(device),
        team=Team(),
        total=len(data) // problems,
    )
    return replace(rows, **changes)


def unchecked(rows, room=0):
    return [fused.Fused(rows, split, room) for split in (False, True)]


def assert_within_bound(backend, index, centers, scale=None):
    """Both distances are the two least, and belong to their labels, as far as `error` says."""
    near = backend.nearest(index, centers, scale)
    error = backend.error(index, centers, backend.nearest(index, centers, None)).double()
    true = (backend.rows.read(index).double()[:, :, None] - centers[:, None]).square().sum(3)
    true = true if scale is None else true * scale[:, None]
    least = true.topk(2, largest=False).values.unbind(2)
    assert (near.labels != near.runners).all()
    for labels, found, wanted in zip(near[:2], near[2:], least, strict=True):
        assert (labels.dtype, found.dtype) == (torch.int64, backend.rows.dtype)
        assert ((found - wanted).abs() <= error).all()
        assert ((found - true.gather(2, labels[..., None])[..., 0]).abs() <= error).all()
    return error / least[1]


def assert_same(one, other):
    assert all(torch.equal(a, b) for a, b in zip(one, other, strict=True))


@pytest.mark.parametrize(
    ("n", "k", "d"),
    [(1, 2, 1), (129, 65, 3), (40, 130, 17), (30, 64, 64), (20, 129, 100), (5, 3, 1536)],
)
@runs_kernel
def test_any_shape_is_searched_within_a_tight_bound(device, n, k, d):
    rows, centers = rows_of(normal(device, n, d), device), normal(device, 1, k, d, seed=1)
    for backend, tight in zip(unchecked(rows), (0.05, 0.0005), strict=True):
        assert assert_within_bound(backend, rows.span(0, n), centers).median() < tight


@runs_kernel
def test_float64_is_centered_before_it_is_rounded(device):
    X, centers = (normal(device, 2, n, 20, seed=n).double() + 1e12 for n in (40, 30))
    rows = rows_of(X.flatten(0, 1), device, 2, dtype=torch.float64)
    backends = fused.rungs(rows, narrow=True, reused=True, forced=True)
    for backend, tight in zip(backends, (0.05, 0.0005), strict=True):
        assert assert_within_bound(backend, rows.span(0, 40), centers).median() < tight


LAYOUTS = {
    "float16": lambda x: x.half(),
    "bfloat16": lambda x: x.bfloat16(),
    "integers": lambda x: (9 * x).short(),
    "transposed": lambda x: x.T.contiguous().T,
    "unaligned slice": lambda x: x.repeat_interleave(2, 0).half()[::2, 1:],
    "every other column": lambda x: x[:, ::2],
    "on the host": lambda x: x.cpu(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@runs_kernel
def test_any_layout_gives_the_result_of_a_clean_copy(device, layout):
    data = LAYOUTS[layout](normal(device, 30, 10))
    rows, clean = rows_of(data, device), rows_of(data.to(device).float().contiguous(), device)
    search = rows.span(0, 30), normal(device, 1, rows.d, 7).mT, None
    assert_same(*(fused.Fused(r, True, 0).nearest(*search) for r in (rows, clean)))


HARD = {
    "far from the origin": lambda x: x + 100_000,
    "large": lambda x: x * 1e15,
    "small": lambda x: x * 1e-15,
    "squares that underflow": lambda x: x * 1e-22,
    "one wild row": lambda x: torch.cat([x[:1] * 1e9, x[1:]]),
    "one wild column": lambda x: torch.cat([x[:, :1] * 1e5, x[:, 1:]], 1),
    "tight clusters": lambda x: x[:4].repeat(len(x) // 4, 1) + 1e-4 * x,
    "all equal": torch.ones_like,
    # Each value rounds down to float16 by almost half a unit, so no errors cancel.
    "worst rounding": lambda x: torch.cat([x[:30], -x[:30]]).sign() * (1 + 0.499 * 2**-10),
}


@pytest.mark.parametrize("kind", HARD)
@runs_kernel
def test_the_bound_holds_on_hard_data(device, kind):
    data = HARD[kind](normal(device, 60, 12))
    rows = rows_of(data, device)
    for backend in unchecked(rows):
        assert_within_bound(backend, rows.span(0, 60), data[None, 1::3])


@pytest.mark.parametrize("reading", [{"gain": 2.0**-70}, {"spherical": True}], ids=str)
@runs_kernel
def test_a_scaled_search_of_some_members_of_a_batch(device, reading):
    data = (normal(device, 3, 20, 5) + 4 * normal(device, 3, 1, 5)).flatten(0, 1) * 2.0**70
    data[0] = 0
    rows = rows_of(data, device, 3, **reading)
    index = rows.span(0, 20, 2)
    rows = rows.subset(index, torch.ones_like(index).float())
    centers = rows.read(rows.span(0, 6)) + 0.1 * normal(device, 3, 6, 5)
    scale = 0.5 + normal(device, 3, 6).sigmoid() / 2
    for backend in unchecked(rows):
        assert_within_bound(backend, rows.span(0, 10).flip(1)[:, ::2], centers, scale)


@runs_kernel
def test_kept_codes_and_small_tiles_give_the_same_bits(device):
    rows = rows_of(normal(device, 40, 20), device, 2)
    search = rows.span(0, 20), normal(device, 2, 5, 20, seed=1), None
    kept = fused.Fused(replace(rows, room=1 << 14), False, 1 << 20)
    cramped = fused.Fused(replace(rows, room=1 << 14), False, 0)
    wanted = fused.Fused(rows, False, 0).nearest(*search)
    assert len(rows.parts(search[0], 18)) == 1 < len(cramped.rows.parts(search[0], 18))
    assert_same(kept.nearest(*search), wanted)
    assert_same(cramped.nearest(*search), wanted)
    assert kept.kept is not None
    assert cramped.kept is None


@runs_kernel
def test_a_single_center_has_an_infinite_second(device):
    rows = rows_of(normal(device, 9, 3), device)
    for backend in unchecked(rows):
        near = backend.nearest(rows.span(0, 9), torch.zeros(1, 1, 3, device=device), None)
        assert not near.labels.any()
        assert not near.runners.any()
        assert near.second.isposinf().all()
        torch.testing.assert_close(near.first[0], rows.data.square().sum(1), atol=0.01, rtol=0)


@runs_kernel
def test_a_tie_goes_to_the_lower_label(device):
    rows, centers = rows_of(normal(device, 4, 2), device), torch.ones(1, 140, 2, device=device)
    near = fused.Fused(rows, True, 0).nearest(rows.span(0, 4), centers, None)
    assert (near.labels.tolist(), near.runners.tolist()) == ([[0] * 4], [[1] * 4])


@pytest.mark.parametrize("far", [1e10, 1e30])
@runs_kernel
def test_a_far_center_is_harmless_and_a_scale_of_zero_brings_it_near(device, far):
    rows, centers = rows_of(normal(device, 20, 4), device), normal(device, 1, 5, 4, seed=1)
    centers[0, 2] = far
    scale = torch.tensor([[1, 1, 0, 1, 1]], device=device).float()
    for backend in unchecked(rows):
        assert assert_within_bound(backend, rows.span(0, 20), centers).max() < 0.1
        near = backend.nearest(rows.span(0, 20), centers, scale)
        assert (near.labels == 2).all()
        assert (near.first == 0).all()


@runs_kernel
def test_a_row_past_two_billion_values_is_found(device):
    if device.type == "cuda" and torch.cuda.mem_get_info(device)[0] < 5 << 30:
        pytest.skip("needs 5 GB of GPU memory")
    # On the host, pages that are never touched take no memory.
    data = torch.empty(3, (1 << 30) + 8, dtype=torch.float16, device=device)[:, :2]
    centers = data.copy_(torch.tensor([[0, 0], [1, 0], [0, 5]])).float()[None]
    rows = rows_of(data, device)
    near = fused.Fused(rows, False, 0).nearest(rows.span(0, 3), centers, None)
    assert near.labels.tolist() == [[0, 1, 2]]


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.names.append(func.__name__)
        return func(*args, **(kwargs or {}))


@runs_kernel
def test_a_search_of_kept_codes_is_two_launches_and_a_dozen_operations(device):
    rows = rows_of(normal(device, 50, 4), device, room=1 << 14)
    search = rows.span(0, 50), normal(device, 1, 3, 4), None
    backend = fused.Fused(rows, False, 1 << 20)
    backend.nearest(*search)
    backend.kernel = mock.MagicMock()  # or the interpreter's own operations would be counted
    with Operations() as operations:
        backend.nearest(*search)
    assert len(operations.names) <= 12
    assert {name.split(".")[0] for name in operations.names} <= {
        *("arange", "view", "new_empty", "new_ones")
    }
    assert backend.kernel.encode.__getitem__.call_count == 1
    assert backend.kernel.search.__getitem__.call_count == 1


@runs_kernel
def test_close_calls_end_with_exact_labels(device):
    centers = normal(device, 8, 20, seed=1)
    nudges = normal(device, 64, 20) * torch.logspace(-8, -1, 64, device=device)[:, None]
    rows = rows_of(((centers + centers.roll(1, 0)) / 2).repeat(8, 1) + nudges, device)
    with mock.patch.dict(os.environ, TORCHKMU_BACKEND="triton"):
        finder = Finder(rows, 8)
    finder.backends[:-1] = unchecked(rows)
    index = rows.span(0, 64)
    wanted = Plain(rows).nearest(index, centers[None], None).labels[0]
    assert not torch.equal(finder.nearest(index[0], centers).labels, wanted)
    assert torch.equal(exact_labels(finder, index[0], centers), wanted)


@runs_kernel
def test_a_whole_fit_runs_on_the_kernel(device):
    means = 10 * normal(device, 4, 5, seed=1)
    X = means.repeat(25, 1) + normal(device, 100, 5)
    spy = mock.patch.object(fused.Fused, "nearest", autospec=True, side_effect=fused.Fused.nearest)
    with mock.patch.dict(os.environ, TORCHKMU_BACKEND="triton"), spy as nearest:
        result = torchkmu.fit(X, 4, effort="fast", seed=0)
    assert any(call.args[0].rows.d == 5 for call in nearest.call_args_list)
    assert torch.equal(result.labels, torch.cdist(X.double(), result.centers.double()).argmin(1))
    blobs = X.double().view(25, 4, 5)
    assert result.sse.item() == pytest.approx((blobs - blobs.mean(0)).square().sum().item())


@contextmanager
def first_use():
    """A process that has checked nothing yet, on a device that suits. Yields its warnings."""
    fresh = mock.patch.multiple(fused, _faults={}, _warned=set(), _suits=lambda device: True)
    with fresh, warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", module="torchkmu|tests")
        yield caught


def rungs(device, d=3, *, narrow=False, reused=True, forced=False, **changes):
    rows = rows_of(normal(device, 10, d), device, **changes)
    return fused.rungs(rows, narrow=narrow, reused=reused, forced=forced)


@runs_kernel
def test_the_check_passes_quietly_under_any_settings_and_leaves_them_alone(device):
    rows, state = rows_of(normal(device, 10, 3).half(), device), torch.get_rng_state()
    with first_use() as caught, torch.autocast(device.type), torch.device("meta"):
        found = fused.rungs(rows, narrow=True, reused=True, forced=False)
    assert [backend.layout.split for backend in found] == [False, True]
    assert not caught
    assert torch.equal(torch.get_rng_state(), state)


@runs_kernel
def test_kept_codes_share_half_of_the_room(device):
    def reserved(**options):
        return [backend.reserved for backend in rungs(device, narrow=True, **options)]

    with first_use(), mock.patch.object(fused, "_check", return_value=None):
        assert reserved(room=2 * 1440) == [720, 720]
        assert reserved(room=2 * 1439) == [720, 0]
        assert reserved(reused=False) == [0, 0]


FAULTS = {
    "labels": lambda near: near._replace(labels=near.labels.roll(1, 1)),
    "runners": lambda near: near._replace(runners=near.runners + 1_000_000),
    "first": lambda near: near._replace(first=near.first * 1.001),
    "second": lambda near: near._replace(second=near.second * torch.nan),
}


@pytest.mark.parametrize("wrong", [None, *FAULTS])
@runs_kernel
def test_a_kernel_that_disagrees_is_dropped_with_one_warning(device, wrong):
    def nearest(backend, *search):
        near = Plain(backend.rows).nearest(*search)
        return FAULTS[wrong](near) if wrong else near

    with first_use() as caught, mock.patch.object(fused.Fused, "nearest", nearest):
        found = [rungs(device, d) for d in (3, 3, 200)]
    assert list(map(len, found)) == ([0, 0, 0] if wrong else [1, 1, 1])
    assert ["disagrees" in str(warning.message) for warning in caught] == [True] * bool(wrong)


@runs_kernel
def test_a_layout_that_fails_to_build_later_costs_only_itself(device):
    broken = mock.patch.object(fused.Fused, "_search", side_effect=OSError("log\nno C compiler"))
    with first_use() as caught:
        assert rungs(device, 3)
        with broken:
            assert rungs(device, 20) == rungs(device, 20) == rungs(device, 40) == []
        assert rungs(device, 5)
        with pytest.raises(RuntimeError, match=r"no C compiler.*Unset TORCHKMU_BACKEND"):
            rungs(device, 20, forced=True)
    assert ["(OSError: no C compiler)" in str(warning.message) for warning in caught] == [True]


@runs_kernel
def test_running_out_of_memory_is_not_held_against_the_kernel(device):
    outcomes = [torch.cuda.OutOfMemoryError(), None]
    with first_use() as caught, mock.patch.object(fused, "_check", side_effect=outcomes):
        with pytest.raises(torch.cuda.OutOfMemoryError):
            rungs(device)
        assert rungs(device)
    assert not caught


@runs_kernel
def test_threads_share_one_check_and_one_warning(device):
    def check(*_):
        threading.Event().wait(0.05)  # long enough for the others to arrive
        return "it is broken"

    checking = mock.patch.object(fused, "_check", side_effect=check)
    with first_use() as caught, checking as checks, ThreadPoolExecutor(4) as pool:
        assert list(pool.map(rungs, [device] * 4)) == [[]] * 4
    assert checks.call_count == len(caught) == 1


def test_without_triton_tensor_ops_run_quietly_unless_the_kernel_is_forced(device, monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    with first_use() as caught:
        assert rungs(device) == []
        with pytest.raises(RuntimeError, match="Triton is not installed"):
            rungs(device, forced=True)
    assert not caught


@needs_triton
def test_a_triton_that_cannot_be_imported_gives_one_warning(device):
    broken = mock.patch.object(fused, "_kernel", side_effect=ImportError("undefined symbol"))
    with first_use() as caught, broken as imports:
        assert rungs(device) == rungs(device, 200) == []
    assert ["undefined symbol" in str(warning.message) for warning in caught] == [True]
    assert imports.call_count == 1


@needs_triton
def test_forcing_the_kernel_on_a_cpu_names_the_interpreter(monkeypatch):
    monkeypatch.setattr(fused._kernel(), "INTERPRETED", False)
    with first_use(), pytest.raises(RuntimeError, match="TRITON_INTERPRET=1"):
        rungs(torch.device("cpu"), forced=True)


@needs_triton
@pytest.mark.parametrize(
    ("capability", "hip", "tried"),
    [((7, 5), None, False), ((8, 0), None, True), ((12, 0), None, True), ((9, 4), "6.2", False)],
)
def test_only_nvidia_gpus_since_ampere_try_the_kernel(monkeypatch, capability, hip, tried):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    monkeypatch.setattr(torch.version, "hip", hip)
    monkeypatch.setattr(fused, "_fault", lambda *_: None)
    gpu = Hardware.of(torch.device("cuda", 1))
    assert bool(rungs(torch.device("cpu"), hardware=gpu)) == tried
