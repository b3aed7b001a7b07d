"""The state of the search: which rows are in which cluster."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.bags import Bags
from torchkmu._compute.indexing import take
from torchkmu._compute.nearest import Nearest
from torchkmu._compute.rows import Rows
from torchkmu._compute.shortlists import Shortlists
from torchkmu._compute.sums import sum_by_label
from torchkmu._search.clusters import Clusters

# Once the sums have held this many times the SSE, they have lost enough digits to be taken afresh.
# That moves the centers by their rounding, so it can take a few goes to reach an SSE of zero.
MAX_CANCELLATION, MAX_RECOUNTS = 16, 3


@dataclass
class Partition:
    """Row i of problem b has the index b * n + i, and its center j the label b * k + j.

    Attributes:
        near: What the last search of each row found. `near.labels` is the partition.
        drift: How far each row's two centers had moved since that search, as of `seen`.
        seen: The centers at the last Lloyd step.
        held: (B,). The most spread that the sums have held since they were taken afresh.
    """

    clusters: Clusters
    near: Nearest
    drift: Tensor
    seen: Tensor
    held: np.ndarray
    shortlists: Shortlists | None = None

    @staticmethod
    def of(rows: Rows, centers: Tensor, near: Nearest, bags: Bags | None = None) -> "Partition":
        """The partition that `near` describes, with the centers moved to its means."""
        clusters = Clusters.of(rows, centers, near.labels, bags)
        drift = torch.zeros_like(near.first)
        return Partition(clusters, near, drift, centers, np.zeros(rows.problems))

    @property
    def rows(self) -> Rows:
        return self.clusters.rows

    @property
    def centers(self) -> Tensor:
        return self.clusters.centers

    def copy(self) -> "Partition":
        return replace(
            self,
            clusters=self.clusters.copy(),
            near=Nearest(*(t.clone() for t in self.near)),
            drift=self.drift.clone(),
            shortlists=self.shortlists and self.shortlists.copy(),
        )

    def remember(self, index: Tensor, near: Nearest) -> None:
        """Keep what a search of some rows found."""
        if index is self.rows.index:
            self.near = near
        else:
            self.near.put(index, near)
            self.drift.index_fill_(0, index, 0)

    def sse(self) -> np.ndarray:
        """The SSE of each problem. Shape (B,)."""
        for _ in range(MAX_RECOUNTS):
            both = torch.stack([self.clusters.errors(), self.clusters.spread])
            totals = self.rows.team.agree(both.view(2, self.rows.problems, -1).sum(2))
            sse, spread = totals.cpu().double().numpy()
            self.held = np.maximum(self.held, spread)
            if (self.held <= MAX_CANCELLATION * sse).all():
                break
            self.clusters = Clusters.of(self.rows, self.centers, self.near.labels)
            self.held = np.zeros_like(sse)
        return sse

    def vacant(self) -> np.ndarray:
        """Which clusters have no row of any weight. Shape (B, k)."""
        return (self.clusters.count == 0).view(self.rows.problems, -1).cpu().numpy()

    def utilities(self, errors: Tensor) -> Tensor:
        """The rise in SSE if each center were removed. Shape (B * k,)."""
        rows, near = self.rows, self.near
        without = (rows.weights * near.second).to(errors.dtype)
        without = sum_by_label(near.labels, without, len(errors), rows.hardware)
        return rows.team.sum(without).sub_(errors).clamp_(min=0)

    def rewind(self, best: "Partition", keep: Tensor, order: Tensor) -> None:
        """Give cluster `order[j]` the label j. Then all but those to `keep` become as in `best`.

        The ones to keep must have the same rows between them in both.
        """
        self._rewind_rows(best, keep, order.argsort())

        def spliced(mine: Tensor, old: Tensor) -> Tensor:
            table = torch.index_select(mine, 0, order, out=self.rows.hardware.table_like(mine))
            return torch.where(keep[:, None], table, old, out=table)

        self.seen = spliced(self.seen, best.seen)
        self.clusters.anchors = spliced(self.clusters.anchors, best.clusters.anchors)
        self.clusters.local = spliced(self.clusters.local, best.clusters.local)
        self.clusters.recenter()
        self.held = np.maximum(self.held, best.held)

    def where(self, keep: np.ndarray, other: "Partition") -> "Partition":
        """This partition in the problems to `keep`, and the other one in the rest."""
        if keep.all() or not keep.any():
            return self if keep.all() else other
        mask = torch.from_numpy(keep).to(self.rows.device)[:, None]

        def pick(mine: Tensor, theirs: Tensor) -> Tensor:
            shape = (len(keep), -1)
            return mine.reshape(shape).where(mask, theirs.reshape(shape)).view(mine.shape)

        centers, anchors, local, moments = map(pick, self.clusters.tables, other.clusters.tables)
        return Partition(
            Clusters(self.rows, centers, anchors, local, moments, self.clusters.bags),
            Nearest(*map(pick, self.near, other.near)),
            pick(self.drift, other.drift),
            pick(self.seen, other.seen),
            np.where(keep, self.held, other.held),
        )

    def _rewind_rows(self, best: "Partition", keep: Tensor, names: Tensor) -> None:
        labels, runners, first, second = self.near
        near = (take(names, labels), take(names, runners), first, second)
        kept = take(keep, near[0])
        self.near = Nearest(*(a.where(kept, b) for a, b in zip(near, best.near, strict=True)))
        # A runner-up on the other side may not be where the row's last search found it.
        across = take(keep, self.near.runners) != kept
        self.drift = self.drift.where(kept, best.drift).masked_fill_(across, torch.inf)
        if self.shortlists and best.shortlists:
            table = take(names.int(), self.shortlists.table)
            self.shortlists.table = table.where(kept[:, None], best.shortlists.table)
