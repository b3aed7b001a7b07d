"""The tuned search on tensor ops: a tile of distances at a time, reduced while it is in cache."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor

from torchkmu._compute.hardware import BITS
from torchkmu._compute.nearest import Nearest
from torchkmu._compute.rows import Rows

# Centers are searched this many at a time. Their numbers take the low 11 bits of a distance.
MAX_COLUMNS = 2048


class Tiled(ABC):
    """A back end that reduces tiles. A subclass says how the distances in them are computed."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    @abstractmethod
    def distances(
        self, index: Tensor, centers: Tensor, scale: Tensor | None
    ) -> Iterator[tuple[slice, Tensor]]:
        """Pairs of a part of the rows and a tile (B, m, k) in the rows' dtype, free to overwrite."""

    @abstractmethod
    def product_error(self, index: Tensor, centers: Tensor, near: Nearest) -> Tensor:
        """The share of `error` that is in the tiles."""

    def nearest(self, index: Tensor, centers: Tensor, scale: Tensor | None) -> Nearest:
        def search(start: int) -> Nearest:
            block = slice(start, start + MAX_COLUMNS)
            near = self._search(index, centers[:, block], None if scale is None else scale[:, block])
            if start:
                near.labels.add_(start)
                near.runners.add_(start)
            return near

        return reduce(Nearest.merge, map(search, range(0, centers.shape[1], MAX_COLUMNS)))

    def error(self, index: Tensor, centers: Tensor, near: Nearest) -> Tensor:
        lost = 2 * min(centers.shape[1], MAX_COLUMNS) * torch.finfo(self.rows.dtype).eps
        return self.product_error(index, centers, near).add_(near.second, alpha=lost)

    def _search(self, index: Tensor, centers: Tensor, scale: Tensor | None) -> Nearest:
        """Floats that are not negative order like their bits. With the center's number in the low
        bits, `amin` finds distance and label at once, many times sooner than `min` or `topk`."""
        integer, infinity = BITS[self.rows.dtype]
        k = centers.shape[1]
        low = (1 << (k - 1).bit_length()) - 1
        numbers = torch.arange(k, dtype=integer, device=index.device)
        least = index.new_empty((2, *index.shape), dtype=integer)
        for part, tile in self.distances(index, centers, scale):
            keys = tile.view(integer).bitwise_and_(~low).bitwise_or_(numbers)
            least[0, :, part] = winners = keys.amin(2)
            keys.scatter_(2, (winners & low).long()[..., None], infinity)
            least[1, :, part] = keys.amin(2)
        which = (least & low).long()
        distances = least.bitwise_and_(~low).view(self.rows.dtype).clamp_(min=0)
        return Nearest(*which, *distances)


def reach(length: Tensor, near: Nearest) -> Tensor:
    """How far from the origin a center can lie that is no farther from a row than its runner-up."""
    return length + near.second.sqrt()
