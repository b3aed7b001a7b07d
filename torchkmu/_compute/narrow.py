"""Distances from rows and centers rounded to a narrow type, such as float16 on a GPU."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchkmu._compute.indexing import scattered, take
from torchkmu._compute.nearest import Nearest
from torchkmu._compute.rows import EVERY, Rows
from torchkmu._compute.tiled import Bounds, Place, Tiled, Tiles, reach

TINY = torch.finfo(torch.float32).tiny
# This many rows tell how long rows usually are, and how far rounding moves them.
FEW_ROWS = 32


class Codes(NamedTuple):
    """Points about the origin, each within `rounding` of `step * values` but for a few columns.

    Those are zero in `values` (B, m, d), and whole in `wild` (B, m, w). The rest are (B, m).
    """

    values: Tensor
    wild: Tensor
    step: Tensor
    length: Tensor
    rounding: Tensor

    def cut(self, problems: slice, part: slice) -> "Codes":
        return Codes(*(t[problems, part] for t in self))

    def take(self, index: Tensor) -> "Codes":
        return Codes(*(take(t.flatten(0, 1), index) for t in self))


class Narrow(Tiled):
    """Each point has a step of its own, so one wild row costs the others nothing.

    Attributes:
        stretch: A tile of kept rows has this many times the usual size.
    """

    stretch = 1

    def __init__(self, rows: Rows, reused: bool, wild_count: int = 0) -> None:
        """If the rows will be `reused` and there is room, they are rounded once and kept."""
        super().__init__(rows)
        self.wild_count = wild_count
        row_bytes = rows.d * self.dtype.itemsize + 4 * (wild_count + 3)
        self.keeps = reused and len(rows) * row_bytes <= rows.room // 2

    @abstractmethod
    def encode(self, x: Tensor, centers: bool = False) -> Codes:
        """Round points that are about the origin already. Overwrites them."""

    @abstractmethod
    def multiplier(self, c: Tensor, factors: Tensor) -> Callable[[Tensor], Tensor]:
        """The function from x to `x @ c.mT` in float32, each column times its factor (B, k)."""

    def borrow(self, lender: "Narrow") -> None:
        """Take the codes from a back end for the `whole` rows, which will need them all anyway."""
        if self.keeps and lender.keeps:
            self._kept = lender._kept.take(self.rows.index_in(lender.rows))

    def lengths(self, index: Tensor) -> Tensor:
        """Like `Rows.lengths`. Rounding the rows has measured them."""
        return take(self._kept.length.flatten(), index).to(self.rows.dtype)

    def distances(self, index: Tensor, centers: Tensor, scale: Tensor | None) -> Tiles:
        return self._tiles(index, self._encode_centers(centers), scale)

    def bounds(self, index: Tensor, centers: Tensor, count: int) -> Bounds:
        """An error for each pair leaves half the contenders that one for each row would.

        It is a row's share plus a center's, which costs a tile nothing. For 2 r l is at most
        r^2 / a + a l^2 whatever a is, and with a suitable one hardly less.
        """
        c = self._encode_centers(centers)
        few = index[:, scattered(index.shape[1], FEW_ROWS, index.device)]
        _, usual = next(self._codes(few, EVERY, 0))
        a, b = _balance(usual.rounding, c.length), _balance(c.rounding, usual.length)
        sums = 2 * self._summing_error()
        c_error = (c.length + c.rounding).square() * (a + sums) + (c.rounding / b) * c.rounding
        c_error += self._underflow()
        x_error, x_part = index.new_empty(index.shape, dtype=torch.float32), b + sums

        def floors(block: slice) -> Tiles:
            terms = (c.length.square() - c_error)[:, block]
            factors = torch.full_like(terms, -2)
            for (some, part), x, tile in self._affine(index, c.cut(EVERY, block), factors, terms):
                square = x.length.square()
                error = (square * x_part[some]).addcmul_(x.rounding / a[some], x.rounding)
                x_error[some, part] = error
                yield (some, part), tile.add_(square.sub_(error)[..., None])

        labels, least = self._least(index, centers.shape[1], floors, count)
        error = c_error.expand(count, -1, -1).gather(2, labels).add_(x_error)
        return Bounds(labels, least, least * (1 + self._lost(centers.shape[1])) + 2 * error)

    def product_error(self, index: Tensor, centers: Tensor, near: Nearest) -> Tensor:
        length, x_error = torch.empty_like(near.first), torch.empty_like(near.first)
        for part, x in self._codes(index, EVERY, 0):
            length[:, part], x_error[:, part] = x.length, x.rounding
        c = self._encode_centers(centers)
        c_error = c.rounding.amax(1, keepdim=True)
        c_length = reach(length, near).minimum(c.length.amax(1, keepdim=True))
        sums = self._summing_error() * (length + c_length).square() + self._underflow()
        return 2 * (x_error * c_length + (length + x_error) * c_error) + sums

    def _encode_centers(self, centers: Tensor) -> Codes:
        return self.encode(self.rows.centered(centers, torch.float32), centers=True)

    def _tiles(self, index: Tensor, c: Codes, scale: Tensor | None) -> Tiles:
        scale = torch.ones_like(c.step) if scale is None else scale.float()
        for place, x, tile in self._affine(index, c, -2 * scale, c.length.square() * scale):
            yield place, tile.addcmul_(x.length.square()[..., None], scale[place[0], None])

    def _affine(
        self, index: Tensor, c: Codes, factors: Tensor, terms: Tensor
    ) -> Iterator[tuple[Place, Codes, Tensor]]:
        """Some rows x at a time, with `x @ c.mT * factors + terms`. Those two are (B, k)."""
        wild = (c.wild * factors[..., None]).mT.contiguous()
        for some in self._groups(index, terms.shape[1]):
            multiply = self.multiplier(c.values[some], c.step[some] * factors[some])
            for part, x in self._codes(index, some, terms.shape[1]):
                tile = multiply(x.values)
                torch.addcmul(terms[some, None], tile, x.step[..., None], out=tile)
                for j in range(self.wild_count):  # a global setting could round a product
                    tile.addcmul_(x.wild[..., j, None], wild[some, None, j])
                yield (some, part), x, tile

    def _summing_error(self) -> float:
        """Tensor cores truncate as they accumulate: twice the error of rounding."""
        return 2 * (self.rows.d + 8) * torch.finfo(torch.float32).eps

    def _codes(self, index: Tensor, problems: slice, width: int) -> Iterator[tuple[slice, Codes]]:
        """Like `Rows.tiles`, but of some problems, and encoded."""
        everyone, index = index.shape == (1, len(self.rows)), index[problems]
        if not self.keeps:
            for part, x in self.rows.views(index, width):
                yield part, self.encode(self.rows.centered(x, torch.float32, problems))
            return
        for part in self.rows.parts(index, max(width, self.rows.d // 2, 2) // self.stretch):
            if everyone:
                yield part, self._kept.cut(problems, part)
            else:
                yield part, self._kept.take(index[:, part])

    @cached_property
    def _kept(self) -> Codes:
        index = self.rows.span(0, self.rows.n)
        values = self.rows.hardware.large_empty((*index.shape, self.rows.d), self.dtype)
        wild = index.new_empty((*index.shape, self.wild_count), dtype=torch.float32)
        kept = Codes(values, wild, *index.new_empty((3, *index.shape), dtype=torch.float32))
        for part, x in self.rows.views(index, 2 * self.rows.d):
            codes = self.encode(self.rows.centered(x, torch.float32))
            for whole, piece in zip(kept, codes, strict=True):
                whole[:, part] = piece
        return kept


def _balance(roundings: Tensor, lengths: Tensor) -> Tensor:
    """The a for which r / a and a l are usually alike. Shape (B, 1)."""
    r, length = (t.sort(1).values[:, t.shape[1] // 2, None] for t in (roundings, lengths))
    return (r / length).nan_to_num_(0).clamp_(1e-6, 1)


class Half(Narrow):
    """Tensor cores through cuBLAS, which the caller's TF32 setting does not reach."""

    dtype = torch.float16

    def __init__(self, rows: Rows, reused: bool) -> None:
        super().__init__(rows, reused)
        self.grain = 2 * torch.finfo(self.dtype).eps / rows.d**0.5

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
        values = x.div_(length[..., None]).to(self.dtype)
        return Codes(values, x.new_empty((*x.shape[:2], 0)), length, length, rounding)

    def multiplier(self, c: Tensor, factors: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda x: torch.bmm(x, c.mT, out_dtype=torch.float32).mul_(factors[:, None])
