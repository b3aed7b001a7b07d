"""The tuned search on tensor ops: a tile of distances at a time, reduced while it is in cache."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchkmu._compute import keys
from torchkmu._compute.hardware import BITS
from torchkmu._compute.nearest import Nearest
from torchkmu._compute.rows import Rows

# Centers are searched this many at a time. Their numbers take the low 11 bits of a distance.
MAX_COLUMNS = 2048

# Some of the problems, and a part of their rows.
Place = tuple[slice, slice]
# Pairs of a place and its tile (b, m, k), to overwrite.
Tiles = Iterator[tuple[Place, Tensor]]


class Bounds(NamedTuple):
    """A few centers for each row, and what their squared distances lie between. (count, B, m) each.

    The floors ascend, and no other center is nearer than the last of them.
    """

    labels: Tensor
    floors: Tensor
    ceilings: Tensor


class Tiled(ABC):
    """A back end that reduces tiles. A subclass says how the distances in them are computed.

    Attributes:
        dtype: The type of what is multiplied.
        tile_dtype: That of the tiles.
    """

    dtype: torch.dtype
    tile_dtype = torch.float32
    grain: float

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    @abstractmethod
    def distances(self, index: Tensor, centers: Tensor, scale: Tensor | None) -> Tiles:
        """Squared distances from rows (B, m) to centers (B, k, d), times `scale` (B, k)."""

    @abstractmethod
    def product_error(self, index: Tensor, centers: Tensor, near: Nearest) -> Tensor:
        """The share of `error` that is in the tiles."""

    def nearest(self, index: Tensor, centers: Tensor, scale: Tensor | None) -> Nearest:
        labels, distances = self.least(index, centers, scale)
        return Nearest(*labels.unbind(), *distances.unbind())

    def least(
        self,
        index: Tensor,
        centers: Tensor,
        scale: Tensor | None,
        count: int = 2,
        pick: keys.Pick = keys.least,
    ) -> tuple[Tensor, Tensor]:
        """The labels and distances of the `count` nearest centers, in order. (count, B, m) each."""

        def tiles(block: slice) -> Tiles:
            scales = None if scale is None else scale[:, block]
            return self.distances(index, centers[:, block], scales)

        return self._least(index, centers.shape[1], tiles, count, pick)

    def bounds(self, index: Tensor, centers: Tensor, count: int) -> Bounds:
        """The `count` centers that can be nearest to each row."""
        labels, distances = self.least(index, centers, None, count)
        ends = (t[place] for t in (labels, distances) for place in (0, -1))
        error = self.error(index, centers, Nearest(*ends))
        return Bounds(labels, distances - error, distances + error)

    def error(self, index: Tensor, centers: Tensor, near: Nearest) -> Tensor:
        lost = self._lost(centers.shape[1])
        return self.product_error(index, centers, near).add_(near.second, alpha=lost)

    def _groups(self, index: Tensor, k: int) -> list[slice]:
        """As many problems as fit in a tile whole, or one: a product is slow on few rows."""
        return self.rows.parts(index[:, 0], index.shape[1] * max(k, self.rows.d))

    def _underflow(self) -> float:
        """What a distance can lose to terms that are too small for a tile."""
        return (self.rows.d + 8) * torch.finfo(self.tile_dtype).tiny

    def _lost(self, k: int) -> float:
        """The share of a distance that can be lost to a center's number."""
        return 2 * min(k, MAX_COLUMNS) * torch.finfo(self.tile_dtype).eps

    def _least(
        self,
        index: Tensor,
        k: int,
        tiles: Callable[[slice], Tiles],
        count: int,
        pick: keys.Pick = keys.least,
    ) -> tuple[Tensor, Tensor]:
        """The columns and values of each row's least entries. `tiles` takes a block of columns."""
        first, *rest = (slice(at, min(at + MAX_COLUMNS, k)) for at in range(0, k, MAX_COLUMNS))
        labels, values = self._reduce(index, first, tiles(first), count, pick)
        for block in rest:
            more, larger = self._reduce(index, block, tiles(block), count, pick)
            values, order = torch.cat([values, larger]).topk(count, 0, largest=False)
            labels = torch.cat([labels, more + block.start]).gather(0, order)
        return labels, values

    def _reduce(
        self, index: Tensor, block: slice, tiles: Tiles, count: int, pick: keys.Pick
    ) -> tuple[Tensor, Tensor]:
        (integer, _), k = BITS[self.tile_dtype], block.stop - block.start
        low, numbers = keys.low_bits(k), torch.arange(k, dtype=integer, device=index.device)
        least = index.new_empty((count, *index.shape), dtype=integer)
        for (problems, part), tile in tiles:
            least[:, problems, part] = pick(keys.numbered(tile, numbers, low), count)
        labels = (least & low).long()
        distances = least.bitwise_and_(~low).view(self.tile_dtype).clamp_(min=0)
        return labels, distances.to(self.rows.dtype)


def reach(length: Tensor, near: Nearest) -> Tensor:
    """How far from the origin a center can lie that is no farther from a row than its runner-up."""
    return length + near.second.sqrt()
