"""The tuned search on tensor ops: a tile of distances at a time, reduced while it is in cache."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from torchkmu._compute.hardware import BITS
from torchkmu._compute.nearest import Nearest
from torchkmu._compute.rows import Rows

# Centers are searched this many at a time. Their numbers take the low 11 bits of a distance.
MAX_COLUMNS = 2048


class Tiled(ABC):
    """A back end that reduces tiles. A subclass says how the distances in them are computed."""

    dtype: torch.dtype

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    @abstractmethod
    def distances(
        self, index: Tensor, centers: Tensor, scale: Tensor | None
    ) -> Iterator[tuple[slice, Tensor]]:
        """Pairs of a part of the rows and its tile (B, m, k), in their dtype, to overwrite."""

    @abstractmethod
    def product_error(self, index: Tensor, centers: Tensor, near: Nearest) -> Tensor:
        """The share of `error` that is in the tiles."""

    def nearest(self, index: Tensor, centers: Tensor, scale: Tensor | None) -> Nearest:
        labels, distances = (
            t.movedim(2, 0).contiguous() for t in self.least(index, centers, scale)
        )
        return Nearest(*labels, *distances)

    def least(
        self, index: Tensor, centers: Tensor, scale: Tensor | None, count: int = 2
    ) -> tuple[Tensor, Tensor]:
        """The labels and distances of the `count` nearest centers, in order. (B, m, count) each."""
        labels, distances = self._search(index, centers, scale, count, 0)
        for start in range(MAX_COLUMNS, centers.shape[1], MAX_COLUMNS):
            more, farther = self._search(index, centers, scale, count, start)
            distances, order = torch.cat([distances, farther], 2).topk(count, largest=False)
            labels = torch.cat([labels, more], 2).gather(2, order)
        return labels, distances

    def error(self, index: Tensor, centers: Tensor, near: Nearest) -> Tensor:
        lost = 2 * min(centers.shape[1], MAX_COLUMNS) * torch.finfo(self.rows.dtype).eps
        return self.product_error(index, centers, near).add_(near.second, alpha=lost)

    def _search(
        self, index: Tensor, centers: Tensor, scale: Tensor | None, count: int, start: int
    ) -> tuple[Tensor, Tensor]:
        """Floats that are not negative order like their bits. With the center's number in the low
        bits, `amin` finds distance and label at once, many times sooner than `min` or `topk`."""
        block = slice(start, start + MAX_COLUMNS)
        centers, scale = centers[:, block], None if scale is None else scale[:, block]
        (integer, infinity), k = BITS[self.rows.dtype], centers.shape[1]
        low = (1 << (k - 1).bit_length()) - 1
        numbers = torch.arange(k, dtype=integer, device=index.device)
        least = index.new_empty((*index.shape, count), dtype=integer)
        for part, tile in self.distances(index, centers, scale):
            keys = tile.view(integer).bitwise_and_(~low).bitwise_or_(numbers)
            winners = [keys.amin(2, keepdim=True)]
            while len(winners) < count:
                keys.scatter_(2, (winners[-1] & low).long(), infinity)
                winners.append(keys.amin(2, keepdim=True))
            least[:, part] = torch.cat(winners, 2)
        labels = (least & low).long().add_(start)
        return labels, least.bitwise_and_(~low).view(self.rows.dtype).clamp_(min=0)


def reach(length: Tensor, near: Nearest) -> Tensor:
    """How far from the origin a center can lie that is no farther from a row than its runner-up."""
    return length + near.second.sqrt()
