"""The search as a fused Triton kernel, and the check that it must pass before it is trusted."""

import importlib
import importlib.util
import math
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.nearest import Backend, Nearest, Plain
from torchkmu._compute.rows import Rows
from torchkmu._compute.team import Team

if TYPE_CHECKING:
    from torchkmu._compute.kernel import Layout

# Ampere. Triton no longer uses the tensor cores of older GPUs.
MIN_CAPABILITY = (8, 0)
# With more columns than this, the bound on the error of a float32 sum says nothing.
MAX_D = 1 << 22
# The kernel reads rows of these types where they lie.
DIRECT_TYPES = (torch.float16, torch.bfloat16, torch.float32)

_lock = threading.Lock()
_faults: dict[Hashable, str | None] = {}
_warned: set[torch.device] = set()


def rungs(rows: Rows, *, narrow: bool, reused: bool, forced: bool) -> list[Backend]:
    """The fused back ends for some rows, the quickest first, or none if tensor ops should run.

    If `forced`, whatever stands in the kernel's way is an error.
    """
    splits = (False, True) if narrow else (True,)
    obstacle = _obstacle(rows, forced)
    fault = obstacle or _fault(rows, splits)
    if fault is None:
        room = rows.room // 2 if reused else 0
        found: list[Backend] = []
        for split in splits:
            found.append(backend := Fused(rows, split, room))
            room -= backend.reserved
        return found
    if forced:
        raise RuntimeError(
            f"TORCHKMU_BACKEND=triton cannot be used on {rows.device}: {fault}. "
            "Unset TORCHKMU_BACKEND to use tensor operations."
        )
    if obstacle is None and _first_warning(rows.device):
        warnings.warn(
            f"torchkmu cannot use its Triton kernel on {rows.device}: {fault}. Tensor operations "
            "take its place, which are as exact but slower. TORCHKMU_BACKEND=tiled selects them "
            "without this warning.",
            RuntimeWarning,
            stacklevel=2,
        )
    return []


class Codes(NamedTuple):
    """Points as `kernel.encode` leaves them. Shapes (B, m, width) and (B, m, 2)."""

    values: Tensor
    sizes: Tensor


class Fused:
    """Rows and centers in float16, or `split` into two float16 that are nearly a float32."""

    def __init__(self, rows: Rows, split: bool, room: int) -> None:
        """The rows' codes are kept if they fit in `room` bytes, once a pass has been searched."""
        self.rows = rows
        self.kernel = _kernel()
        self.layout: Layout = self.kernel.Layout.of(rows.d, split)
        self.grain = 4 * (torch.finfo(torch.float32).eps + self._noise()[0] / rows.d**0.5)
        self.width = (1 + split) * self.layout.columns * math.ceil(rows.d / self.layout.columns)
        self.code_bytes = 2 * self.width + 8
        self.reserved = len(rows) * self.code_bytes if len(rows) * self.code_bytes <= room else 0
        self.kept: Codes | None = None
        self.searched = 0

    def nearest(self, index: Tensor, centers: Tensor, scale: Tensor | None) -> Nearest:
        labels, runners, *distances = self._nearest(index, centers, scale)
        return Nearest(labels, runners, *(t.to(self.rows.dtype) for t in distances))

    def error(self, index: Tensor, centers: Tensor, near: Nearest) -> Tensor:
        """No row is read: the way to it through its nearest center bounds its length."""
        single, (rounding, summing) = torch.finfo(torch.float32), self._noise()
        lengths = torch.linalg.vector_norm(centers - self.rows.origin, dim=2)
        slack = (1 - math.sqrt(rounding + summing)) ** -3  # for the error in `first` itself
        x = lengths.gather(1, near.labels).add_(near.first.sqrt()).mul_(slack)
        c = near.second.sqrt().add_(x).minimum(lengths.amax(1, keepdim=True))
        bound = (x + c).square_().mul_(summing).addcmul_(x, c, value=4 * rounding)
        lost = self.layout.centers * single.eps  # the low bits, which held the lane
        return bound.add_(near.second, alpha=lost).add_(self.rows.d * single.tiny)

    def _nearest(self, index: Tensor, centers: Tensor, scale: Tensor | None) -> Nearest:
        c = self._encode_all(centers)
        scale = c.sizes.new_ones(centers.shape[:2]) if scale is None else scale.float()
        self.searched += index.numel()
        if self.kept is None and self.reserved and self.searched >= len(self.rows):
            self.kept = self._keep()
        if self.kept is not None:
            return self._search(self.kept, index, c, scale)
        near = Nearest.empty(index, torch.float32)
        for part, x in self._tiles(index):
            found = self._search(x, _count(x.values), c, scale)
            if found.labels.shape == index.shape:
                return found
            for whole, piece in zip(near, found, strict=True):
                whole[:, part] = piece
        return near

    def _noise(self) -> tuple[float, float]:
        """The relative errors of a code and of a sum.

        Tensor cores truncate, so each term of a sum may cost a unit in the last place. Eight more
        cover the centering, the product of the low halves and the last few additions.
        """
        d, columns = self.rows.d, self.layout.columns
        half, single = torch.finfo(torch.float16).eps / 2, torch.finfo(torch.float32).eps
        if self.layout.split:
            return half**2, (min(d, columns) + d / columns + 8) * single
        return half, (d + 8) * single

    def _keep(self) -> Codes:
        index = self.rows.span(0, self.rows.n)
        kept = self._blank(index)
        for part, x in self._tiles(index):
            for whole, piece in zip(kept, x, strict=True):
                whole[:, part] = piece
        return kept

    def _tiles(self, index: Tensor) -> Iterator[tuple[slice, Codes]]:
        """Like `Rows.tiles`, but encoded."""
        rows, floats = self.rows, self.code_bytes // 4
        if _direct(rows):
            located = index if rows.members is None else rows.members[index]
            for part in rows.parts(index, floats):
                yield part, self._encode(rows.data, located[:, part], rows.gain)
        else:
            for part, x in rows.tiles(index, floats):
                yield part, self._encode_all(x)

    def _encode_all(self, points: Tensor) -> Codes:
        if self.rows.dtype == torch.float64:  # the kernel would round them before it subtracts
            points = self.rows.centered(points, torch.float32)
        return self._encode(points.contiguous().view(-1, self.rows.d), _count(points), 1.0)

    @cached_property
    def _origin(self) -> Tensor:
        """What is left for the kernel to subtract."""
        origin = self.rows.origin.contiguous()
        return origin if origin.dtype == torch.float32 else origin.float().zero_()

    def _encode(self, data: Tensor, index: Tensor, gain: float) -> Codes:
        codes, options = self._blank(index), self.layout.encode_options()
        with torch.cuda.device_of(index):
            self.kernel.encode[_grid(index, options["ROWS"])](
                *(data, index.contiguous(), self._origin, *codes),
                *(float(gain), data.stride(0), index.shape[1], self.rows.d),
                **options,
            )
        return codes

    def _search(self, x: Codes, index: Tensor, c: Codes, scale: Tensor) -> Nearest:
        near = Nearest.empty(index, torch.float32)
        with torch.cuda.device_of(index):  # Triton launches on the current device and stream
            self.kernel.search[_grid(index, self.layout.rows)](
                *(*x, index.contiguous(), *c, scale.contiguous(), *near),
                *(index.shape[1], scale.shape[1], self.rows.d),
                **self.layout.search_options(),
            )
        return near

    def _blank(self, index: Tensor) -> Codes:
        return Codes(
            index.new_empty((*index.shape, self.width), dtype=torch.float16),
            index.new_empty((*index.shape, 2), dtype=torch.float32),
        )


def _kernel() -> ModuleType:
    return importlib.import_module("torchkmu._compute.kernel")


def _direct(rows: Rows) -> bool:
    data = rows.data
    readable = data.device == rows.device and data.dtype in DIRECT_TYPES and data.stride(1) == 1
    return readable and rows.dtype == torch.float32 and not rows.rescaled


def _count(points: Tensor) -> Tensor:
    """The index of all of some points (B, m, ...). Shape (B, m)."""
    problems, m = points.shape[:2]
    return torch.arange(problems * m, device=points.device).view(problems, m)


def _grid(index: Tensor, rows: int) -> tuple[int]:
    return (len(index) * math.ceil(index.shape[1] / rows),)


def _obstacle(rows: Rows, forced: bool) -> str | None:
    """Why the kernel is not even worth a try."""
    if importlib.util.find_spec("triton") is None:
        return "Triton is not installed (pip install triton)"
    if rows.d > MAX_D:
        return f"the kernel takes at most {MAX_D} columns, not {rows.d}"
    if forced or _suits(rows.device):
        return None
    return "the kernel is made for NVIDIA GPUs since Ampere"


def _suits(device: torch.device) -> bool:
    nvidia = device.type == "cuda" and torch.version.hip is None
    return nvidia and torch.cuda.get_device_capability(device) >= MIN_CAPABILITY


def _first_warning(device: torch.device) -> bool:
    with _lock:
        first = device not in _warned
        _warned.add(device)
    return first


def _fault(rows: Rows, splits: tuple[bool, ...]) -> str | None:
    """What is wrong with the binaries that these rows need.

    The check builds them all, so no launch in the middle of a fit has anything left to build.
    """
    if fault := _once(rows.device, partial(_check_device, rows.device)):
        return fault
    dtype = rows.data.dtype if _direct(rows) else torch.float32
    for split in splits:
        layout = _kernel().Layout.of(rows.d, split)
        if fault := _once((rows.device, layout, dtype), partial(_check, rows, layout, dtype)):
            return fault
    return None


def _once(key: Hashable, check: Callable[[], str | None]) -> str | None:
    with _lock:
        if key not in _faults:
            try:
                _faults[key] = check()
            except torch.cuda.OutOfMemoryError:
                raise  # no fault of the kernel's, and not for good
            except Exception as error:
                cause = str(error).strip().rpartition("\n")[2]
                _faults[key] = f"it failed to build or run ({type(error).__name__}: {cause})"
        return _faults[key]


def _check_device(device: torch.device) -> str | None:
    if device.type in (("cuda", "cpu") if _kernel().INTERPRETED else ("cuda",)):
        return None
    return "it needs a CUDA device, or CPU tensors and TRITON_INTERPRET=1"


def _check(like: Rows, layout: "Layout", dtype: torch.dtype) -> str | None:
    """Hold the kernel to the plain back end on two small problems that end inside a tile."""
    n, k = layout.rows + 3, 2 * layout.centers + 5
    d = layout.columns * (1 if layout.whole else 3) - 3
    chance = np.random.default_rng(0)

    def uniform(low: float, high: float, *shape: int) -> Tensor:
        values = chance.uniform(low, high, shape).astype(np.float32)
        return torch.from_numpy(values).to(like.device)

    data, centers, scale = uniform(1, 2, 2 * n, d), uniform(2, 4, 2, k, d), uniform(0.8, 1, 2, k)
    rows = replace(
        like,
        data=data.to(dtype),
        problems=2,
        weighting=None,
        dtype=torch.float32,
        gain=2.0,
        spherical=False,
        room=1 << 25,
        team=Team(),
        total=n,
        members=None,
    )
    index, backend = rows.span(0, n).flip(1), Fused(rows, layout.split, rows.room)
    near, true = backend.nearest(index, centers, scale), Plain(rows).nearest(index, centers, scale)
    x, error = rows.read(index), backend.error(index, centers, true)
    problem = torch.arange(2, device=like.device)[:, None]
    agrees = near.labels != near.runners
    for labels, found, wanted in zip(near[:2], near[2:], true[2:], strict=True):
        chosen = problem, labels.clamp(0, k - 1)  # a stray index would bring down the device
        actual = (x - centers[chosen]).square().sum(2) * scale[chosen]
        agrees &= (labels == chosen[1]) & ((found - wanted).abs() <= error)
        agrees &= (found - actual).abs() <= error
    return None if agrees.all() else "it disagrees with the plain back end"
