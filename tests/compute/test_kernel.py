"""What the back end launches, compiled for real GPUs. None needs to be present."""

import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from tests.compute.test_fused import rows_of
from torchkmu._compute import fused

triton = pytest.importorskip("triton")
kernel = pytest.importorskip("torchkmu._compute.kernel")
pytestmark = pytest.mark.skipif(kernel.INTERPRETED, reason="TRITON_INTERPRET is set")

CPU = torch.device("cpu")
# The most shared memory that a block can have. What is built for sm_80 must also fit the smaller
# limit of sm_86 and sm_89.
SHARED_BYTES = {80: 99 << 10, 90: 227 << 10}
PRODUCT = {80: r"mma\.sync\S*\.f32\.f16\.f16\.f32", 90: r"wgmma\.mma_async\S*\.f32\.f16\.f16"}


class Builder:
    """Stands in for a kernel. It compiles each launch, and runs none."""

    def __init__(self, function):
        self.function = function
        self.binaries = {}

    def __getitem__(self, grid):
        def build(*arguments, **options):
            binary = self.function.warmup(*arguments, grid=grid, **options)
            self.binaries[binary.hash] = binary

        return build


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("triton")


@pytest.fixture
def builders(arch, cache, monkeypatch):
    driver = SimpleNamespace(
        get_current_target=lambda: triton.backends.compiler.GPUTarget("cuda", arch, 32),
        get_current_device=lambda: f"sm_{arch}",
        get_current_stream=lambda device: 0,
    )
    monkeypatch.setattr("triton.runtime.jit.driver", SimpleNamespace(active=driver))
    monkeypatch.setenv("TRITON_CACHE_DIR", str(cache))
    for name in ("encode", "search"):
        monkeypatch.setattr(kernel, name, Builder(getattr(kernel, name)))
    return kernel.encode, kernel.search


def launch(data, k, split, problems=1):
    rows = rows_of(data, CPU, problems)
    centers = torch.zeros(problems, k, rows.d)
    fused.Fused(rows, split, 0).nearest(rows.span(0, rows.n), centers, None)


def spilled_bytes(binary, folder):
    (folder / "kernel.cubin").write_bytes(binary.asm["cubin"])
    cuobjdump = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    command = [cuobjdump, "-res-usage", folder / "kernel.cubin"]
    usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return sum(int(re.search(rf"{kind}:(\d+)", usage)[1]) for kind in ("STACK", "LOCAL"))


@pytest.mark.parametrize("arch", [80, 90])
@pytest.mark.parametrize("layout", kernel.LAYOUTS, ids=lambda x: "-".join(map(str, x)))
def test_every_layout_uses_tensor_cores_fits_and_spills_nothing(layout, arch, builders, tmp_path):
    d = layout.columns if layout.whole else 1536
    assert kernel.Layout.of(d, layout.split) == layout
    launch(torch.zeros(4, d), 2, layout.split)
    (encode,), (search,) = (builder.binaries.values() for builder in builders)
    assert re.search(PRODUCT[arch], search.asm["ptx"])
    assert "cp.async" in search.asm["ptx"]  # loads overlap with products
    for binary in (encode, search):
        assert binary.metadata.shared <= SHARED_BYTES[arch]
        assert spilled_bytes(binary, tmp_path) == 0


@pytest.mark.parametrize("arch", [80])
@pytest.mark.parametrize("dtype", fused.DIRECT_TYPES, ids=str)
def test_no_size_stride_or_alignment_needs_a_binary_that_was_not_checked(dtype, builders):
    data = torch.zeros(64, 33, dtype=dtype)
    launch(data[:1, :1], 1, False)
    launch(data[:, :16].contiguous(), 16, False, problems=2)
    launch(data[1:, 1:], 7, False)
    launch(data.as_strided((1, 3), (1 << 32, 1)), 2, False)
    rows = rows_of(data[:, :3], CPU)
    unaligned = rows.span(0, 9)[:, 1:], torch.zeros(1, 6, 3)[:, 1:], torch.ones(1, 6)[:, 1:]
    backend = fused.Fused(rows, False, 1 << 20)
    backend.nearest(rows.span(0, 64), *unaligned[1:])
    backend.nearest(*unaligned)
    # Centers are always float32.
    assert [len(builder.binaries) for builder in builders] == [len({dtype, torch.float32}), 1]


@pytest.mark.parametrize("layout", kernel.LAYOUTS, ids=lambda x: "-".join(map(str, x)))
def test_the_check_of_a_layout_runs_that_layout(layout, monkeypatch):
    def nearest(backend, *search):
        assert backend.layout == layout
        return fused.Plain(backend.rows).nearest(*search)

    monkeypatch.setattr(fused.Fused, "nearest", nearest)
    assert fused._check(rows_of(torch.zeros(4, 1), CPU), layout, torch.float32) is None
