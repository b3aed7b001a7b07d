"""The offsets of some rows from their centers, and the sums of them that find a principal axis."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchkmu._compute import sparse
from torchkmu._compute.bags import Bags
from torchkmu._compute.indexing import order_by, take
from torchkmu._compute.rows import Rows
from torchkmu._compute.sums import add_by_label, sum_by_label


@dataclass(frozen=True)
class Offsets:
    """Of the rows at a sorted `index` from `centers[owners]`, with `weights`. The sums are local.

    Each of the m centers has an axis in `axes` (m, d).
    """

    rows: Rows
    index: Tensor
    weights: Tensor
    centers: Tensor
    owners: Tensor

    def quickest(self, bags: Bags | None) -> "Offsets | BaggedOffsets":
        if bags and bags.dense and len(self.index) and sparse.available():
            return BaggedOffsets(self, take(bags.scales, self.index))
        return self

    def pull(self, axes: Tensor) -> Tensor:
        """A power iteration: the sum of the offsets, each times its product with the axis."""
        pull = torch.zeros_like(axes)
        for x, along, owners, weights in self._projected(axes):
            add_by_label(pull, owners, x * (along * weights)[:, None], self.rows.hardware)
        return pull

    def sides(self, axes: Tensor) -> tuple[Tensor, Tensor]:
        """The sums and the masses behind and ahead on each axis. Shapes (2 * m, d) and (2 * m,)."""
        sums, masses = axes.new_zeros(2 * len(axes), self.rows.d), axes.new_zeros(2 * len(axes))
        for x, along, owners, weights in self._projected(axes):
            sides = 2 * owners + (along > 0)
            add_by_label(sums, sides, x * weights[:, None], self.rows.hardware)
            add_by_label(masses, sides, weights, self.rows.hardware)
        return sums, masses

    def _projected(self, axes: Tensor) -> Iterator[tuple[Tensor, ...]]:
        for x, owners, weights in self._only_tile or self._tiles():
            yield x, axes.index_select(0, owners).mul_(x).sum(1), owners, weights

    def _tiles(self) -> Iterator[tuple[Tensor, ...]]:
        for part, x in self.rows.tiles(self.index, 2 * self.rows.d):
            owners = self.owners[part]
            yield x.sub_(self.centers.index_select(0, owners)), owners, self.weights[part]

    @cached_property
    def _only_tile(self) -> list[tuple[Tensor, ...]]:
        return list(self._tiles()) if len(self.rows.parts(self.index, 2 * self.rows.d)) == 1 else []


@dataclass(frozen=True)
class BaggedOffsets:
    """The same from the rows where they lie, times `scales`. The centers come off afterwards."""

    of: Offsets
    scales: Tensor

    def pull(self, axes: Tensor) -> Tensor:
        return self._sums(self.of.owners, self._along(axes) * self.of.weights, self.of.centers)[0]

    def sides(self, axes: Tensor) -> tuple[Tensor, Tensor]:
        sides = 2 * self.of.owners + (self._along(axes) > 0)
        return self._sums(sides, self.of.weights, self.of.centers.repeat_interleave(2, 0))

    def _along(self, axes: Tensor) -> Tensor:
        rows, owners = self.of.rows, self.of.owners
        dots = sparse.dots(rows.data, rows.locate(self.of.index), axes, owners.int()[:, None])
        return (dots[:, 0] * self.scales).sub_(take((self.of.centers * axes).sum(1), owners))

    def _sums(self, labels: Tensor, factors: Tensor, centers: Tensor) -> tuple[Tensor, Tensor]:
        rows, order = self.of.rows, order_by(labels, len(centers))
        counts = labels.bincount(minlength=len(centers))
        starts = counts.cumsum(0) - counts
        located = rows.locate(take(self.of.index, order))
        sums = sparse.summed(rows.data, located, take(factors * self.scales, order), starts)
        masses = sum_by_label(labels, factors, len(centers), rows.hardware)
        return sums.addcmul_(masses[:, None], centers, value=-1), masses
