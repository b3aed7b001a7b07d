"""A search of only the centers around a row's own.

Where the data has few dimensions, most rows lie well inside such a neighborhood. The rows of a
cluster share it, so a block of them takes one small product.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchkmu._compute.finder import Finder
from torchkmu._compute.floats import Floats
from torchkmu._compute.indexing import index_of, take
from torchkmu._compute.nearest import Nearest
from torchkmu._compute.rows import square_norm

# The centers in a neighborhood of either size, and the rows in a block.
SMALL, LARGE, BLOCK = 40, 96, 16
# The larger size is taken if the smaller misses the runner-up of over this share of the rows.
MAX_MISSED = 0.04
# A row is well inside if its error is under this share of the squared radius. It is rare for such a
# row to have a nearer center outside.
INSIDE = 0.5
# A center has drifted once it has moved by this share of its radius.
MAX_DRIFT = 0.5
# With up to this many columns, a row's search costs as much as a full one of this many centers,
# and of this many more for each in the neighborhood.
MAX_D, ROW_COST, LISTED_COST = 32, 186, 1.6
# Drawing them costs a step about as much as a full search of this many rows for each center.
DRAWING_COST = 2.5
# A step usually searches this share of the rows. They pay if they cut its cost to this share.
USUAL_SHARE, MAX_COST = 0.25, 0.8


class Neighborhoods:
    """For one problem on a CPU.

    Attributes:
        inside: The share of the rows that are well inside theirs, by a glance.
        missed: The share whose runner-up is not in theirs.
        drawn_for: (k, d). Each center as it was when it last drifted.
        table: (k, size). The centers around each, itself included.
        radii: (k,). The squared distance to the farthest of those.
    """

    def __init__(self, finder: Finder, centers: Tensor, size: int = SMALL) -> None:
        self.finder, self.rows, self.drawn_for = finder, finder.rows, centers
        labels = torch.arange(k := len(centers), device=centers.device)
        self.table, self.radii = labels.new_empty((k, size)), centers.new_empty(k)
        self._draw(centers, labels)
        near = finder.nearest(self.rows.glance()[0], centers)
        inside = self._are_inside(near.labels, near.first) & (self._backend() is not None)
        missed = (take(self.table, near.labels) != near.runners[:, None]).all(1)
        *counts, total = self.rows.team.counts(int(inside.sum()), int(missed.sum()), len(inside))
        self.inside, self.missed = (count / total for count in counts)

    @staticmethod
    def of(finder: Finder, centers: Tensor) -> "Neighborhoods | None":
        """None where they would not pay."""
        rows = finder.rows
        if rows.hardware.gpu or rows.problems > 1 or rows.d > MAX_D:
            return None
        small = _if_they_pay(finder, centers, SMALL)
        if small and small.missed > MAX_MISSED:
            return _if_they_pay(finder, centers, LARGE) or small
        return small

    def cost(self, count: float) -> float:
        """Of a search of so many rows over all ranks, as a share of a full one."""
        return min(_cost(count, len(self.table), self.table.shape[1], self.inside), 1)

    def search(
        self, index: Tensor, centers: Tensor, scale: Tensor | None, last: Nearest
    ) -> Nearest:
        """Stands in for the finder's `nearest`. `last` is what is known of all rows."""
        backend = self._backend()
        if backend is None or self.cost(len(index) * self.rows.team.size) == 1:
            return self.finder.nearest(index, centers, scale)
        self._follow(centers)
        own, near = take(last.labels, index), Nearest.empty(index, self.rows.dtype)
        inside = self._are_inside(own, take(last.first, index))
        inner, outer = index_of(inside), index_of(~inside)
        some, lines = take(index, inner), take(own, inner)
        near.put(inner, backend.nearest_among(some, centers, scale, self.table, lines, BLOCK))
        near.put(outer, self.finder.nearest(take(index, outer), centers, scale))
        return near

    def _are_inside(self, own: Tensor, errors: Tensor) -> Tensor:
        return errors < INSIDE * take(self.radii, own)

    def _backend(self) -> Floats | None:
        """The quickest that blurs no row."""
        for rung, backend in enumerate(self.finder.backends):
            if isinstance(backend, Floats) and not self.finder.blurs(rung):
                return backend
        return None

    def _follow(self, centers: Tensor) -> None:
        """Draw anew those of the centers that have drifted, and those that they have come into."""
        drifted = square_norm(centers - self.drawn_for) > MAX_DRIFT**2 * self.radii
        if not drifted.any():
            return
        outdated = drifted.clone()
        for _, gaps in self._gaps(centers, index_of(drifted)):
            outdated |= gaps.amin(0) < self.radii
        self.drawn_for = centers.where(drifted[:, None], self.drawn_for)
        self._draw(centers, index_of(outdated))

    def _draw(self, centers: Tensor, labels: Tensor) -> None:
        for some, gaps in self._gaps(centers, labels):
            self.table[some] = around = gaps.topk(self.table.shape[1], largest=False).indices
            self.radii[some] = square_norm(take(centers, some) - take(centers, around[:, -1]))

    def _gaps(self, centers: Tensor, labels: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Some of the labels at a time, with the squared distances from those centers to all."""
        c = self.rows.centered(centers[None], torch.float64)[0]
        norms = square_norm(c)
        for part in self.rows.parts(labels, 2 * len(c)):
            some = labels[part]
            yield some, torch.addmm(norms, take(c, some), c.T, alpha=-2).add_(norms[some, None])


def _if_they_pay(finder: Finder, centers: Tensor, size: int) -> Neighborhoods | None:
    count = USUAL_SHARE * finder.rows.total
    if _cost(count, len(centers), size, 1) > MAX_COST:
        return None
    found = Neighborhoods(finder, centers, size)
    return found if found.cost(count) <= MAX_COST else None


def _cost(count: float, k: int, size: int, inside: float) -> float:
    """A cluster's last block is half empty."""
    row = ROW_COST + LISTED_COST * size
    fixed = DRAWING_COST * k + row * BLOCK / 2
    return 1 - inside + inside * row / k + fixed / max(count, 1)
