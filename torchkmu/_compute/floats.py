"""Distances from one floating-point product."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchkmu._compute import onednn
from torchkmu._compute.indexing import in_blocks, take
from torchkmu._compute.nearest import Nearest
from torchkmu._compute.rows import EVERY, Rows, square_norm
from torchkmu._compute.tiled import Tiled, Tiles, reach

# Below this many multiplications a call, oneDNN's overhead outweighs its speed.
ONEDNN_MIN_WORK = 1 << 21
# The same for short rows, whose product can do without oneDNN.
SHORT_MIN_WORK = 1 << 17
# A CPU reduces a row of fewer distances than this one by one. Their tile is laid out by columns.
FEW_CENTERS = 32


class Floats(Tiled):
    """|x - c|^2 as the product of (x, |x|^2, 1) and (-2c, 1, |c|^2), about the rows' origin."""

    def __init__(self, rows: Rows, dtype: torch.dtype, reused: bool) -> None:
        """If the rows will be `reused` and there is room, their side of the product is kept."""
        super().__init__(rows)
        self.dtype, self.grain = dtype, 4 * torch.finfo(dtype).eps
        self.tile_dtype = dtype if rows.dtype == torch.float64 else torch.float32
        self.keeps = reused and len(rows) * (rows.d + 2) * dtype.itemsize <= rows.room // 4
        self.kept: Tensor | None = None

    def distances(self, index: Tensor, centers: Tensor, scale: Tensor | None) -> Tiles:
        right, (k, d) = self._right(centers, scale), centers.shape[1:]
        # A short row's product is so cheap that the reductions count, and they like a nearer cache.
        halved = d <= onednn.SHORT_ROW and self.rows.hardware.has_large_caches
        width = max(k, d) * (2 if halved else 1)
        if index.numel() == len(self.rows):
            self._keep()  # not before: most back ends only ever see a few close calls
        for some in self._groups(index, k):
            for span, left in self._left(index, some, min(k, 2 * d)):  # short, so for many tiles
                for part in self.rows.parts(left[..., 0], width):
                    place = slice(span.start + part.start, span.start + part.stop)
                    tile = self.product(left[:, part], right[some])
                    yield (some, place), tile.to(self.tile_dtype)

    def nearest_among(
        self,
        index: Tensor,
        centers: Tensor,
        scale: Tensor | None,
        table: Tensor,
        own: Tensor,
        block: int,
    ) -> Nearest:
        """In one problem, each of the rows (m,) among the centers on its `own` line of the `table`.

        Rows of one line go into blocks of so many, and each block takes a small product.
        """
        right = self._right(centers[None], None if scale is None else scale[None])[0]
        (lines, places), size = in_blocks(own, len(table), block), table.shape[1]
        blocks = index.new_zeros(len(lines) * block).scatter_(0, places, index).view(-1, block)
        self._keep()

        def tiles(_: slice) -> Tiles:
            for part, left in self._left(blocks.view(1, -1), EVERY, 2 * size):
                some = slice(part.start // block, part.stop // block)
                listed = take(right, take(table, lines[some]))
                tile = self.block_product(left[0].unflatten(0, (-1, block)), listed)
                yield (some, EVERY), tile.to(self.tile_dtype)

        columns, distances = self._least(blocks, size, tiles, 2)
        labels = take(table.flatten(), columns.add_(size * lines[:, None]))
        return Nearest(*(take(t.flatten(), places) for t in (*labels, *distances)))

    def block_product(self, left: Tensor, right: Tensor) -> Tensor:
        return left.bmm(right.mT)

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        if left.is_cpu and right.shape[1] < FEW_CENTERS:
            return right.bmm(left.mT).mT
        return left.bmm(right.mT)

    def product_error(self, index: Tensor, centers: Tensor, near: Nearest) -> Tensor:
        """No row is read: the way to it through its nearest center bounds its length."""
        rounding = (self.rows.d + 8) * torch.finfo(self.dtype).eps
        way = (centers - self.rows.origin).norm(dim=2).gather(1, near.labels) + near.first.sqrt()
        length = way.mul_((1 + rounding**0.5) / (1 - rounding**0.5))  # `near.first` is rounded too
        return (length + reach(length, near)).square_().mul_(rounding).add_(self._underflow())

    def _right(self, centers: Tensor, scale: Tensor | None) -> Tensor:
        c = self.rows.centered(centers, self.dtype)
        norms = square_norm(c)[..., None]
        right = torch.cat([c.mul_(-2), torch.ones_like(norms), norms], 2)
        return right if scale is None else right.mul_(scale[..., None])

    def _left(self, index: Tensor, problems: slice, width: int) -> Iterator[tuple[slice, Tensor]]:
        """Like `Rows.tiles`, but of some problems, and as (x, |x|^2, 1)."""
        index = index[problems]
        if self.kept is None:
            for part, x in self.rows.views(index, width):
                left = x.new_empty((*x.shape[:2], self.rows.d + 2), dtype=self.dtype)
                x = self.rows.centered(x, self.dtype, problems, out=left[..., :-2])
                left[..., -2], left[..., -1] = square_norm(x), 1
                yield part, left
        else:
            for part in self.rows.parts(index, max(width, self.rows.d)):
                yield part, torch.embedding(self.kept, index[:, part])

    def _keep(self) -> None:
        if not self.keeps or self.kept is not None:
            return
        index = self.rows.span(0, self.rows.n)
        kept = self.rows.hardware.large_empty((*index.shape, self.rows.d + 2), self.dtype)
        for part, left in self._left(index, EVERY, 0):
            kept[:, part] = left
        self.kept = kept.flatten(0, 1)


class OneDnn(Floats):
    """float32 on a CPU. Small products go by float64, which no global setting can make coarser."""

    def __init__(self, rows: Rows, reused: bool) -> None:
        super().__init__(rows, torch.float32, reused)

    def block_product(self, left: Tensor, right: Tensor) -> Tensor:
        return onednn.block_product(left, right)

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        (_, m, d), k = left.shape, right.shape[1]
        short = d <= onednn.SHORT_ROW and k > 1
        if m * d * k < (SHORT_MIN_WORK if short else ONEDNN_MIN_WORK):
            return super().product(left.double(), right.double())
        if short and onednn.bmm_can_stand_in():
            return super().product(left, right)
        tiles = list(map(onednn.float_product, left, right))
        return torch.stack(tiles) if len(tiles) > 1 else tiles[0][None]
