"""The search for nearest centers as the algorithm sees it: flat, and as precise as is needed."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchkmu._compute import noise
from torchkmu._compute.backends import ladder
from torchkmu._compute.districts import Districts
from torchkmu._compute.floats import Floats
from torchkmu._compute.indexing import index_of, take
from torchkmu._compute.int8 import Int8
from torchkmu._compute.narrow import Narrow
from torchkmu._compute.nearest import Nearest
from torchkmu._compute.rows import Rows

# Searches of only some centers take them in multiples of this.
CENTER_MULTIPLE = 64


class Finder:
    """Rows have the index b * n + i, and centers (B * k, d) the label b * k + j.

    An index given to a method is sorted and has no repeats.

    Attributes:
        safe_grain: A back end of a coarser grain may blur rows that `calibrate` has not seen.
    """

    def __init__(self, rows: Rows, k: int, *, narrow: bool = True, reused: bool = True) -> None:
        self.rows = rows
        self.backends = ladder(rows, k, narrow=narrow, reused=reused)
        self.k, self.safe_grain = k, math.inf
        self.districts: Districts | None = None

    @property
    def has_cheap_products(self) -> bool:
        """Whether they cost much less, against reading the rows, than a CPU's in floats."""
        return self.rows.hardware.gpu or isinstance(self.backends[0], Int8)

    def borrow(self, lender: "Finder") -> None:
        """Reuse what a finder for the `whole` rows has to prepare."""
        mine, theirs = self.backends[0], lender.backends[0]
        if isinstance(mine, Narrow) and isinstance(theirs, Narrow):
            mine.borrow(theirs)

    def lengths(self, index: Tensor) -> Tensor:
        """Like `Rows.lengths`, but with no pass of its own if the rows are rounded and kept."""
        if isinstance(quickest := self.backends[0], Narrow) and quickest.keeps:
            return quickest.lengths(index)
        return self.rows.lengths(index)

    def nearest(
        self, index: Tensor, centers: Tensor, scale: Tensor | None = None, rung: int = 0
    ) -> Nearest:
        """The two nearest centers as far as the quickest back end can tell.

        A few rows far out can be too close to their centers for it. They go to the next one.
        """
        near = self.search(rung, index, centers, scale)
        if self.blurs(rung):
            blur = self.backends[rung].grain * noise.square_lengths(self.rows, centers).flatten()
            if len(again := index_of(take(blur, near.labels) > noise.MAX_BLUR * near.second)):
                near.put(again, self.nearest(index[again], centers, scale, rung + 1))
        return near

    def blurs(self, rung: int = 0) -> bool:
        """Whether some center lies too far out for that back end."""
        return self.backends[rung].grain > self.safe_grain

    def within(self, index: Tensor, centers: Tensor, limit: Tensor) -> Tensor:
        """Which rows may have one of `centers` within a squared distance of `limit`."""
        centers = self._padded(centers)
        near = self.search(0, index, centers, None)
        return near.first <= limit + 2 * self.error(0, index, centers, near._replace(second=limit))

    def distances(self, index: Tensor, centers: Tensor) -> Tensor:
        """From each row to about the nearest of any number of centers, by direct differences.

        Those also show if a back end was too coarse to find it. Then the next one is asked.
        """
        centers = self._padded(centers)
        for rung in range(len(self.backends)):
            near = self.search(rung, index, centers, None)
            true = self.rows.distances(index, centers, near.labels)
            alone = len(centers) == self.rows.problems
            if alone or noise.is_small(self.rows, index, near.first, true, near.second):
                break
        return true

    def calibrate(self, centers: Tensor) -> None:
        """Give up the back ends that are too coarse for rows this close to their centers."""
        index = self.rows.glance().flatten()
        while len(self.backends) > 1 and len(index) and len(centers) > self.rows.problems:
            near = self.search(0, index, centers, None)
            true = self.rows.distances(index, centers, near.labels)
            true_second = self.rows.distances(index, centers, near.runners)
            futile = isinstance(backend := self.backends[0], Int8) and backend.mostly_blurred
            if not futile and noise.is_small(self.rows, index, near.first, true, true_second):
                self.safe_grain = noise.coarsest_grain(self.rows, index, true, centers)
                return
            del self.backends[0]

    def search(self, rung: int, index: Tensor, centers: Tensor, scale: Tensor | None) -> Nearest:
        """What one back end finds, right or not."""
        if len(index) == 0:
            return Nearest.empty(index, self.rows.dtype)
        backend, problems = self.backends[rung], self.rows.problems
        if isinstance(backend, Floats) and self.cost(len(index), centers) < 1 and self.districts:
            return self.districts.nearest(backend, index, centers, scale)
        block, flat = self._blocks(index)
        centers = centers.view(problems, -1, self.rows.d)
        scale = None if scale is None else scale.view(problems, -1)
        near = backend.nearest(block(index), centers, scale)
        if problems > 1:
            offsets = self.rows.firsts(centers.shape[1])
            near = near._replace(labels=near.labels + offsets, runners=near.runners + offsets)
        return Nearest(*map(flat, near))

    def error(self, rung: int, index: Tensor, centers: Tensor, near: Nearest) -> Tensor:
        """A bound on how far the distances of that `search` are off."""
        if len(index) == 0:
            return near.first
        block, flat = self._blocks(index)
        centers = centers.view(self.rows.problems, -1, self.rows.d)
        if self.rows.problems > 1:
            k = centers.shape[1]
            near = near._replace(labels=near.labels % k, runners=near.runners % k)
        return flat(self.backends[rung].error(block(index), centers, Nearest(*map(block, near))))

    def cost(self, count: float, centers: Tensor) -> float:
        """Of a search of so many rows, as a share of one that measures every distance."""
        if len(centers) != self.k:
            return 1.0
        if self.districts is None and Districts.may_pay(self.rows, count, self.k):
            self.districts = Districts(self.rows, centers)
        return self.districts.cost(count) if self.districts else 1.0

    def _padded(self, centers: Tensor) -> Tensor:
        """With repeats, to one of a few counts: a back end may compile a kernel for each."""
        table = centers.view(self.rows.problems, -1, self.rows.d)
        count = table.shape[1]
        missing = -count % min(CENTER_MULTIPLE, 1 << (count - 1).bit_length())
        return torch.cat([table, table[:, :1].expand(-1, missing, -1)], 1).flatten(0, 1)

    def _blocks(self, index: Tensor) -> tuple[Callable[[Tensor], Tensor], ...]:
        """Functions that lay a value for each of `index` out as (B, m), and back.

        Problems with fewer rows than m are padded with other rows, whose results are dropped.
        """
        problems = self.rows.problems
        if problems == 1 or len(index) == len(self.rows):
            return lambda values: values.view(problems, -1), torch.flatten
        owner = index // self.rows.n
        bounds = torch.searchsorted(owner, torch.arange(problems + 1, device=index.device))
        m = int(bounds.diff().max())
        source = bounds[:-1, None] + torch.arange(m, device=index.device)
        source.clamp_(max=len(index) - 1)
        place = owner * m + torch.arange(len(index), device=index.device) - take(bounds, owner)
        return lambda values: take(values, source), lambda values: take(values.flatten(), place)
