"""Distances in int8 on a CPU, with floats for the few rows and columns that int8 would blur.

A transformer's hidden states have both: tight clusters far out, and columns that dwarf the rest.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchkmu._compute import keys, onednn
from torchkmu._compute.indexing import index_of, take
from torchkmu._compute.narrow import TINY, Codes, Narrow
from torchkmu._compute.noise import MAX_BLUR
from torchkmu._compute.rows import Rows
from torchkmu._compute.tiled import Tiled, Tiles

# One column in this many may be wild. It is if it is this many times as large as any of the others.
COLUMNS_PER_WILD, WILD = 48, 2.5


class Int8(Narrow):
    """Up to twice as quick as float32 with AVX2, and four times with VNNI instructions.

    Attributes:
        finer: Searches the blurred rows again, if there is only one problem.
        mostly_blurred: Whether that was most rows of the last search.
    """

    dtype = torch.uint8

    def __init__(self, rows: Rows, reused: bool, finer: Tiled) -> None:
        self.wild = _wild_columns(rows.root)
        super().__init__(rows, reused, len(self.wild))
        self.finer, self.mostly_blurred = finer, False
        if onednn.int8_levels() == onednn.VNNI_LEVELS:
            self.stretch = 2  # the product is so quick that the cost of each call counts
        self.grain = finer.grain if rows.problems == 1 else 4 / onednn.int8_levels() / rows.d**0.5

    def encode(self, x: Tensor, centers: bool = False) -> Codes:
        length, wild = torch.linalg.vector_norm(x, dim=2), x.new_empty((*x.shape[:2], 0))
        if self.wild_count:
            wild = x[..., self.wild]
            x.index_fill_(2, self.wild, 0)
        levels = onednn.int8_levels() if centers else 127
        step = x.amax(2).maximum(x.amin(2).neg_()).div_(levels).clamp_(min=TINY)
        # Cutting off the fraction then rounds, and no second tile of floats crowds the cache.
        lift = x.new_full(x.shape[2:], onednn.ZERO + 0.5)
        whole = torch.addcmul(lift, x, step.reciprocal()[..., None], out=x).short()
        rounding = torch.linalg.vector_norm(x.frac_().sub_(0.5), dim=2).mul_(step)
        values = whole.sub_(onednn.ZERO).to(torch.int8) if centers else whole.to(self.dtype)
        return Codes(values, wild, step, length, rounding)

    def multiplier(self, c: Tensor, factors: Tensor) -> Callable[[Tensor], Tensor]:
        each = list(map(onednn.int8_multiplier, c, factors))
        if len(each) == 1:
            return lambda x: each[0](x[0])[None]
        return lambda x: torch.stack(
            [multiply(rows) for multiply, rows in zip(each, x, strict=True)]
        )

    def least(
        self,
        index: Tensor,
        centers: Tensor,
        scale: Tensor | None,
        count: int = 2,
        pick: keys.Pick = keys.least,
    ) -> tuple[Tensor, Tensor]:
        blur = centers.new_empty(centers.shape[:2])

        def tiles(block: slice) -> Tiles:
            c = self._encode_centers(centers[:, block])
            blur[:, block] = c.length * c.rounding * (2 / self.rows.d**0.5)
            return self._tiles(index, c, None if scale is None else scale[:, block])

        labels, distances = self._least(index, centers.shape[1], tiles, count, pick)
        if self.rows.problems == 1:
            again = index_of(take(blur[0], labels[0, 0]) > MAX_BLUR * distances[1, 0])
            self.mostly_blurred = 2 * len(again) > index.shape[1]
            if len(again):
                found = self.finer.least(index[:, again], centers, scale, count, pick)
                labels[..., again], distances[..., again] = found
        return labels, distances


def _wild_columns(rows: Rows) -> Tensor:
    """Those that would set the step of most rows. Rows count alike, however long they are."""
    sizes = rows.origin.new_zeros(rows.d)
    for some, x in rows.glances():
        squares = x.sub_(rows.origin[some]).flatten(0, 1).square_()
        sizes += squares.div_(squares.sum(1, keepdim=True).clamp_(min=TINY)).sum(0)
    others = sizes.kthvalue(rows.d - rows.d // COLUMNS_PER_WILD).values
    return index_of(sizes > WILD**2 * others)
