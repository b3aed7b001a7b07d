"""Clusters as running sums, from which their means and errors follow without any distances."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchkmu._compute.bags import Bags
from torchkmu._compute.indexing import index_of
from torchkmu._compute.rows import Rows, square_norm, turned_to_unit
from torchkmu._compute.sums import add_by_label

# The columns of the table of moments. For rows x of weight w about an anchor a, they are the sums
# of w (x - a), of w |x - a|^2, of w, and of 1 where w > 0.
PULL, SPREAD, MASS, COUNT = slice(0, -3), -3, -2, -1
# Where a cluster's rows are all zero, its mean can be off by this many of its anchor's last places.
RESIDUE = 4


@dataclass
class Clusters:
    """The B * k clusters of all problems.

    Sums about one origin cancel when clusters are tight against their spacing. So each cluster has
    an anchor of its own, near its center.

    Attributes:
        centers: (B * k, d). Replaced, never written to.
        anchors: (B * k, d). Likewise.
        local: (B * k, d + 3). The moments of this rank's rows.
        moments: The same over all ranks, as of the last `recenter`. They travel in the rows' type:
            they are summed afresh from `local` each time, so the rounding does not build up.
        bags: A quicker way to sum many rows, if there is one.
        known_errors: What `errors` found, until the centers next move.
    """

    rows: Rows
    centers: Tensor
    anchors: Tensor
    local: Tensor
    moments: Tensor
    bags: Bags | None = None
    known_errors: Tensor | None = None

    @staticmethod
    def of(rows: Rows, centers: Tensor, labels: Tensor, bags: Bags | None = None) -> "Clusters":
        """Clusters with all the rows, and the centers moved to their means."""
        moments = centers.new_zeros((len(centers), rows.d + 3), dtype=rows.hardware.wide)
        clusters = Clusters(rows, centers, centers, moments, moments, bags)
        clusters.add(rows.index, labels[None])
        clusters.recenter()
        return clusters

    def copy(self) -> "Clusters":
        return replace(self, local=self.local.clone())

    @property
    def tables(self) -> tuple[Tensor, ...]:
        return self.centers, self.anchors, self.local, self.moments

    @property
    def spread(self) -> Tensor:
        return self.moments[:, SPREAD]

    @property
    def mass(self) -> Tensor:
        return self.moments[:, MASS]

    @property
    def count(self) -> Tensor:
        return self.moments[:, COUNT]

    def add(self, index: Tensor, labels: Tensor) -> None:
        """Put rows into the clusters `labels[0]`, and take them out of `labels[1]` if given."""
        if self.bags and self.bags.pay(labels, len(self.centers)):
            pieces = self._moments_by_bag(self.bags, index, labels)
        else:
            pieces = self._moments_by_row(index, labels)
        for which, values in pieces:
            add_by_label(self.local, which, values, self.rows.hardware)

    def lean(self, labels: Tensor, others: Tensor) -> None:
        """Move some centers to where they would be with the rows of the `others` too."""
        mine, theirs = (self.mass.index_select(0, which) for which in (labels, others))
        share = (theirs / (mine + theirs)).nan_to_num_(0).to(self.centers.dtype)
        ways = self.centers.index_select(0, others).sub_(self.centers.index_select(0, labels))
        centers = self.rows.hardware.table_like(self.centers).copy_(self.centers)
        self.centers = add_by_label(centers, labels, ways * share[:, None], self.rows.hardware)
        self.known_errors = None

    def restart(self, labels: Tensor, places: Tensor) -> None:
        """Empty some clusters, and put their centers at new places."""
        self.centers, self.anchors = (
            self.rows.hardware.table_like(old).copy_(old).index_copy_(0, labels, places)
            for old in (self.centers, self.anchors)
        )
        self.local.index_fill_(0, labels, 0)
        self.known_errors = None

    def recenter(self, *numbers: int) -> list[int]:
        """Move each center to the mean of its rows, or to its anchor if it has none.

        Returns the sums over ranks of any `numbers`, which travel with the moments.
        """
        rows = self.rows
        self.moments, counts = rows.team.sum_and_counts(self.local, rows.dtype, *numbers)
        # Weights that came and went leave a residue, but counts are exact.
        mass = self.mass * self.count.sign() if rows.weighted else self.mass
        divisor = torch.threshold(mass, 0, torch.inf)[:, None]
        means = rows.hardware.table_like(self.anchors)
        for part in rows.parts(mass, 4 * rows.d):  # torch makes float64 copies of each part
            pull = self.moments[part, PULL]
            torch.addcdiv(self.anchors[part], pull, divisor[part], out=means[part])
        self.centers = turned_to_unit(means) if rows.spherical else means
        self.known_errors = None
        return counts

    def tidy_centers(self) -> Tensor:
        """The centers, with zero wherever no more than the rounding of their anchors is left.

        As anchors of a next fit, such residues would leave yet smaller ones. A CPU is slow to
        square those.
        """
        table = self.rows.hardware.table_like(self.centers)
        shares = torch.div(self.centers, self.anchors, out=table).abs_()
        residues = shares <= RESIDUE * torch.finfo(table.dtype).eps
        return table.copy_(self.centers).masked_fill_(residues, 0)

    def errors(self) -> Tensor:
        """The weighted sum of squared distances from each center to its rows. Shape (B * k,)."""
        if self.known_errors is not None:
            return self.known_errors
        errors = self.spread.to(self.local.dtype, copy=True)
        for part in self.rows.parts(errors, 2 * self.rows.d):
            shift = (self.centers[part] - self.anchors[part]).to(errors.dtype)
            errors[part].addcmul_(square_norm(shift), self.mass[part])
            errors[part].sub_(shift.mul_(self.moments[part, PULL]).sum(1), alpha=2)
        self.known_errors = errors.clamp_(min=0).mul_(self.count.sign())
        return self.known_errors

    def _moments_by_row(self, index: Tensor, labels: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        rows = self.rows
        for part, x in rows.tiles(index, 4 * (rows.d + 3)):
            which = labels[:, part].flatten()
            anchors = self.anchors.index_select(0, which).view(len(labels), *x.shape)
            values = x.new_empty((*anchors.shape[:2], rows.d + 3))
            offsets = torch.sub(x, anchors, out=values[..., PULL])
            torch.square(torch.linalg.vector_norm(offsets, dim=2), out=values[..., SPREAD])
            values[..., MASS:].fill_(1)
            if rows.weighted:
                weights = rows.weights_of(index[part])[:, None]
                values[..., :COUNT].mul_(weights)
                values[..., COUNT:].mul_(weights > 0)
            values[1:].neg_()
            yield which, values.flatten(0, 1)

    def _moments_by_bag(
        self, bags: Bags, index: Tensor, labels: Tensor
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Bags sum about zero, so their sums are moved to the anchors."""
        for which, sums, tallies in bags.sums(index, labels, len(self.centers)):
            anchors, values = self.anchors.index_select(0, which), torch.cat([sums, tallies], 1)
            pull = values[:, PULL].addcmul_(anchors, values[:, MASS, None], value=-1)
            values[:, SPREAD] -= sums.add_(pull).mul_(anchors).sum(1)
            yield which, values
        if bags.heavy is not None:
            left = index_of(bags.heavy.index_select(0, index))
            yield from self._moments_by_row(index[left], labels[:, left])
