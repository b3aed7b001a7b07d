"""Distances from rows and centers rounded to a narrow type: int8 on a CPU, float16 on a GPU."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchkmu._compute import onednn
from torchkmu._compute.listed import take
from torchkmu._compute.nearest import Nearest
from torchkmu._compute.rows import Rows
from torchkmu._compute.tiled import Bounds, Tiled, Tiles, reach

TINY = torch.finfo(torch.float32).tiny


class Codes(NamedTuple):
    """Points about the origin, each within `rounding` of `step * values`.

    Shapes (B, m, d), and (B, m) for the rest.
    """

    values: Tensor
    step: Tensor
    length: Tensor
    rounding: Tensor


class Narrow(Tiled):
    """Each point has a step of its own, so one wild row costs the others nothing."""

    def __init__(self, rows: Rows, reused: bool) -> None:
        """If the rows will be `reused` and there is room, they are rounded once and kept."""
        super().__init__(rows)
        self.keeps = reused and len(rows) * (rows.d * self.dtype.itemsize + 12) <= rows.room // 2

    @abstractmethod
    def encode(self, x: Tensor, centers: bool = False) -> Codes:
        """Round points that are about the origin already. Overwrites them."""

    @abstractmethod
    def multiplier(self, c: Tensor, factors: Tensor) -> Callable[[Tensor], Tensor]:
        """The function from x to `x @ c.mT` in float32, each column times its factor (B, k)."""

    def distances(self, index: Tensor, centers: Tensor, scale: Tensor | None) -> Tiles:
        c = self.encode(centers - self.rows.origin, centers=True)
        scale = torch.ones_like(c.step) if scale is None else scale
        multiply = self.multiplier(c.values, -2 * c.step * scale)
        norms = (c.length.square() * scale)[:, None]
        for part, x in self._codes(index, centers.shape[1]):
            tile = multiply(x.values)
            torch.addcmul(norms, tile, x.step[..., None], out=tile)
            yield part, tile.addcmul_(x.length.square()[..., None], scale[:, None])

    def bounds(self, index: Tensor, centers: Tensor, count: int) -> Bounds:
        """An error for each pair leaves half the contenders that one for each row would."""
        c = self.encode(centers - self.rows.origin, centers=True)
        length, rounding = index.new_empty((2, *index.shape, 1), dtype=torch.float32)
        shrunk = 1 - 2 * self._summing_error()

        def floors(block: slice) -> Tiles:
            multiply = self.multiplier(c.values[:, block], -2 * c.step[:, block])
            c_length, c_rounding = c.length[:, None, block], c.rounding[:, None, block]
            norms = shrunk * c_length.square()
            for part, x in self._codes(index, c_length.shape[2]):
                length[:, part, 0], rounding[:, part, 0] = x.length, x.rounding
                tile = multiply(x.values)
                torch.addcmul(norms, tile, x.step[..., None], out=tile)
                tile.addcmul_(rounding[:, part], c_length + c_rounding, value=-2)
                tile.addcmul_(length[:, part], c_rounding, value=-2)
                yield part, tile.add_(length[:, part].square(), alpha=shrunk)

        labels, least = self._least(index, centers.shape[1], floors, count)
        c_length, c_rounding = (
            t.gather(1, labels.flatten(1)).view_as(least) for t in (c.length, c.rounding)
        )
        error = 2 * (rounding * (c_length + c_rounding) + length * c_rounding)
        error += (1 - shrunk) * (length.square() + c_length.square())
        return Bounds(labels, least, least * (1 + self._lost(centers.shape[1])) + 2 * error)

    def product_error(self, index: Tensor, centers: Tensor, near: Nearest) -> Tensor:
        length, x_error = torch.empty_like(near.first), torch.empty_like(near.first)
        for part, x in self._codes(index, 0):
            length[:, part], x_error[:, part] = x.length, x.rounding
        c = self.encode(centers - self.rows.origin, centers=True)
        c_error = c.rounding.amax(1, keepdim=True)
        c_length = reach(length, near).minimum(c.length.amax(1, keepdim=True))
        sums = self._summing_error() * (length + c_length).square()
        return 2 * (x_error * c_length + (length + x_error) * c_error) + sums

    def _summing_error(self) -> float:
        """Tensor cores truncate as they accumulate: twice the error of rounding."""
        return 2 * (self.rows.d + 8) * torch.finfo(torch.float32).eps

    def _codes(self, index: Tensor, width: int) -> Iterator[tuple[slice, Codes]]:
        """Like `Rows.tiles`, but encoded."""
        if not self.keeps:
            for part, x in self.rows.tiles(index, width):
                yield part, self.encode(x.sub_(self.rows.origin))
            return
        everyone = index.shape == (1, len(self.rows))
        for part in self.rows.parts(index, max(width, self.rows.d // 2, 1)):
            if everyone:
                yield part, Codes(*(t[:, part] for t in self._kept))
            else:
                yield part, Codes(*(take(t.flatten(0, 1), index[:, part]) for t in self._kept))

    @cached_property
    def _kept(self) -> Codes:
        index = self.rows.span(0, self.rows.n)
        values = self.rows.hardware.large_empty((*index.shape, self.rows.d), self.dtype)
        kept = Codes(values, *index.new_empty((3, *index.shape), dtype=torch.float32))
        for part, x in self.rows.tiles(index):
            for whole, piece in zip(kept, self.encode(x.sub_(self.rows.origin)), strict=True):
                whole[:, part] = piece
        return kept


class Int8(Narrow):
    """Up to twice as quick as float32 with AVX2, and four times with VNNI instructions."""

    dtype = torch.uint8

    def encode(self, x: Tensor, centers: bool = False) -> Codes:
        length = torch.linalg.vector_norm(x, dim=2)
        levels = onednn.int8_levels() if centers else 127
        step = x.amax(2).maximum(x.amin(2).neg_()).div_(levels).clamp_(min=TINY)
        whole = x.mul_(step.reciprocal()[..., None]).round()
        rounding = torch.linalg.vector_norm(x.sub_(whole), dim=2).mul_(step)
        values = whole.to(torch.int8)
        if not centers:
            values = values.view(self.dtype).add_(onednn.ZERO)
        return Codes(values, step, length, rounding)

    def multiplier(self, c: Tensor, factors: Tensor) -> Callable[[Tensor], Tensor]:
        each = list(map(onednn.int8_multiplier, c, factors))
        if len(each) == 1:
            return lambda x: each[0](x[0])[None]
        return lambda x: torch.stack(
            [multiply(rows) for multiply, rows in zip(each, x, strict=True)]
        )


class Half(Narrow):
    """Tensor cores through cuBLAS, which the caller's TF32 setting does not reach."""

    dtype = torch.float16

    @staticmethod
    @cache
    def available(device: torch.device) -> bool:
        x = torch.full((1, 8, 8), 1 + 2**-10, dtype=torch.float16, device=device)
        try:
            return bool(
                (torch.bmm(x, x.mT, out_dtype=torch.float32) == 8 * (1 + 2**-10) ** 2).all()
            )
        except (TypeError, RuntimeError):
            return False

    def encode(self, x: Tensor, centers: bool = False) -> Codes:
        length, kind = torch.linalg.vector_norm(x, dim=2).clamp_(min=TINY), torch.finfo(self.dtype)
        rounding = length * (kind.eps / 2 + kind.eps * kind.tiny * self.rows.d**0.5)
        return Codes(x.div_(length[..., None]).to(self.dtype), length, length, rounding)

    def multiplier(self, c: Tensor, factors: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda x: torch.bmm(x, c.mT, out_dtype=torch.float32).mul_(factors[:, None])
