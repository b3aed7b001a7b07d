"""Distances from rows and centers rounded to a narrow type: int8 on a CPU, float16 on a GPU."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchkmu._compute.floats import onednn_is_on
from torchkmu._compute.nearest import Nearest
from torchkmu._compute.rows import Rows
from torchkmu._compute.tiled import Tiled, reach


class Codes(NamedTuple):
    """Points about the origin, each near `step * values`. Shapes (B, m, d), (B, m), (B, m)."""

    values: Tensor
    step: Tensor
    length: Tensor


class Narrow(Tiled):
    """Each point has a step of its own, so one wild row costs the others nothing."""

    dtype: torch.dtype

    def __init__(self, rows: Rows, reused: bool) -> None:
        """If the rows will be `reused` and there is room, they are rounded once and kept."""
        super().__init__(rows)
        self.keeps = reused and len(rows) * (rows.d * self.dtype.itemsize + 8) <= rows.room // 2

    @abstractmethod
    def product(self, x: Tensor, c: Tensor) -> Tensor:
        """`x @ c.mT` in float32."""

    def encode(self, x: Tensor) -> Codes:
        """Round points that are about the origin already. Overwrites them."""
        length = torch.linalg.vector_norm(x, dim=2).clamp_(min=torch.finfo(x.dtype).tiny)
        return Codes(x.div_(length[..., None]).to(self.dtype), length, length)

    def rounding(self, codes: Codes) -> Tensor:
        """A bound on the distance of each point from its code."""
        kind = torch.finfo(self.dtype)
        return codes.length * (kind.eps / 2 + kind.eps * kind.tiny * self.rows.d**0.5)

    def codes(self, index: Tensor, width: int) -> Iterator[tuple[slice, Codes]]:
        """Like `Rows.tiles`, but encoded."""
        if not self.keeps:
            for part, x in self.rows.tiles(index, width):
                yield part, self.encode(x.sub_(self.rows.origin))
            return
        for part in self.rows.parts(index, max(width, self.rows.d // 2, 1)):
            which = index[:, part]
            picked = (t.flatten(0, 1).index_select(0, which.flatten()) for t in self.kept)
            yield part, Codes(*(t.unflatten(0, which.shape) for t in picked))

    @cached_property
    def kept(self) -> Codes:
        index = self.rows.span(0, self.rows.n)
        values = index.new_empty((*index.shape, self.rows.d), dtype=self.dtype)
        kept = Codes(values, *index.new_empty((2, *index.shape), dtype=torch.float32))
        for part, x in self.rows.tiles(index):
            for whole, piece in zip(kept, self.encode(x.sub_(self.rows.origin)), strict=True):
                whole[:, part] = piece
        return kept

    def distances(
        self, index: Tensor, centers: Tensor, scale: Tensor | None
    ) -> Iterator[tuple[slice, Tensor]]:
        c = self.encode(centers - self.rows.origin)
        scale = (torch.ones_like(c.step) if scale is None else scale)[:, None]
        steps, norms = -2 * c.step[:, None], c.length.square()[:, None] * scale
        for part, x in self.codes(index, centers.shape[1]):
            tile = self.product(x.values, c.values).mul_(steps)
            torch.addcmul(x.length.square()[..., None], tile, x.step[..., None], out=tile)
            yield part, torch.addcmul(norms, tile, scale, out=tile)

    def product_error(self, index: Tensor, centers: Tensor, near: Nearest) -> Tensor:
        length, x_error = torch.empty_like(near.first), torch.empty_like(near.first)
        for part, x in self.codes(index, 0):
            length[:, part], x_error[:, part] = x.length, self.rounding(x)
        c = self.encode(centers - self.rows.origin)
        c_error = self.rounding(c).amax(1, keepdim=True)
        c_length = reach(length, near).minimum(c.length.amax(1, keepdim=True))
        # Tensor cores truncate as they accumulate: twice the error of rounding.
        sums = 2 * (self.rows.d + 8) * torch.finfo(torch.float32).eps * (length + c_length).square()
        return 2 * (x_error * c_length + (length + x_error) * c_error) + sums


class Int8(Narrow):
    """On a CPU with VNNI instructions, about four times as quick as float32."""

    dtype = torch.int8

    @staticmethod
    def available() -> bool:
        # Without oneDNN or VNNI, `_int_mm` is a plain loop, far slower than a float product.
        return onednn_is_on() and _has_vnni() and _int_mm_works()

    def encode(self, x: Tensor) -> Codes:
        length = torch.linalg.vector_norm(x, dim=2)
        step = x.amax(2).maximum(x.amin(2).neg_()).div_(127).clamp_(min=torch.finfo(x.dtype).tiny)
        return Codes(x.mul_(step.reciprocal()[..., None]).round_().to(self.dtype), step, length)

    def rounding(self, codes: Codes) -> Tensor:
        return codes.step * (self.rows.d**0.5 / 2)

    def product(self, x: Tensor, c: Tensor) -> Tensor:
        out = x.new_empty((*x.shape[:2], c.shape[1]), dtype=torch.int32)
        for rows, centers, tile in zip(x, c, out, strict=True):
            torch._int_mm(rows, centers.T, out=tile)
        return out.view(torch.float32).copy_(out)


class Half(Narrow):
    """Tensor cores through cuBLAS, which the caller's TF32 setting does not reach."""

    dtype = torch.float16

    @staticmethod
    def available(device: torch.device) -> bool:
        return _wide_bmm_works(device)

    def product(self, x: Tensor, c: Tensor) -> Tensor:
        return torch.bmm(x, c.mT, out_dtype=torch.float32)


def _has_vnni() -> bool:
    if hasattr(torch.cpu, "get_capabilities"):
        return bool(torch.cpu.get_capabilities().get("avx512_vnni"))
    return bool(getattr(torch.cpu, "_is_vnni_supported", bool)())


@cache
def _int_mm_works() -> bool:
    """Extreme values, because instructions older than VNNI saturate on them."""
    x = torch.full((64, 64), 127, dtype=torch.int8, device="cpu")
    try:
        return bool((torch._int_mm(x, (-x).T) == -64 * 127 * 127).all())
    except (AttributeError, RuntimeError):
        return False


@cache
def _wide_bmm_works(device: torch.device) -> bool:
    x = torch.full((1, 8, 8), 1 + 2**-10, dtype=torch.float16, device=device)
    try:
        return bool((torch.bmm(x, x.mT, out_dtype=torch.float32) == 8 * (1 + 2**-10) ** 2).all())
    except (TypeError, RuntimeError):
        return False
