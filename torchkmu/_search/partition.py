"""The state of the search: which rows are in which cluster."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.nearest import Nearest
from torchkmu._compute.rows import Rows
from torchkmu._compute.sums import sum_by_label
from torchkmu._search.clusters import SPREAD, Clusters

# Once the spread about the anchors is this many times the error, the sums have lost enough digits
# to be worth taking afresh.
MAX_CANCELLATION = 16


@dataclass
class Partition:
    """Row i of problem b has the index b * n + i, and its center j the label b * k + j.

    Attributes:
        near: What the last search of each row found. `near.labels` is the partition.
        drift: How far each row's two centers have moved since that search.
        shift: (B * k,). How far each center has moved since the last Lloyd step.
        spread: (B,). The most that the sums have held since they were taken afresh.
    """

    clusters: Clusters
    near: Nearest
    drift: Tensor
    shift: Tensor
    spread: np.ndarray

    @staticmethod
    def of(rows: Rows, centers: Tensor, near: Nearest) -> "Partition":
        """The partition that `near` describes, with the centers moved to its means."""
        clusters = Clusters.of(rows, centers, near.labels)
        drift, spread = torch.zeros_like(near.first), np.zeros(rows.problems)
        partition = Partition(clusters, near, drift, centers[:, 0], spread)
        partition.recenter()
        return partition

    @property
    def rows(self) -> Rows:
        return self.clusters.rows

    @property
    def centers(self) -> Tensor:
        return self.clusters.centers

    def copy(self) -> "Partition":
        near = Nearest(*(t.clone() for t in self.near))
        return Partition(self.clusters.copy(), near, self.drift.clone(), self.shift, self.spread)

    def recenter(self) -> None:
        before = self.centers
        self.clusters.recenter()
        self.shift = torch.linalg.vector_norm(self.centers - before, dim=1)

    def sse(self) -> np.ndarray:
        """The SSE of each problem. Shape (B,)."""
        for _ in range(3):
            both = torch.stack([self.clusters.errors(), self.clusters.moments[:, SPREAD]])
            totals = self.rows.team.agree(both.view(2, self.rows.problems, -1).sum(2))
            sse, spread = totals.cpu().double().numpy()
            self.spread = np.maximum(self.spread, spread)
            if (self.spread <= MAX_CANCELLATION * sse).all():
                break
            self.spread = np.zeros_like(sse)
            self.clusters = Clusters.of(self.rows, self.centers, self.near.labels)
            self.clusters.recenter()
        return sse

    def utilities(self) -> Tensor:
        """The rise in SSE if each center were removed. Shape (B * k,)."""
        rows, near = self.rows, self.near
        rises = (rows.weights * (near.second - near.first)).to(rows.hardware.wide)
        return rows.team.sum(sum_by_label(near.labels, rises, len(self.centers), rows.hardware))

    def where(self, keep: np.ndarray, other: "Partition") -> "Partition":
        """This partition in the problems to `keep`, and the other one in the rest."""
        if keep.all() or not keep.any():
            return self if keep.all() else other
        mask = torch.from_numpy(keep).to(self.rows.device)[:, None]

        def pick(mine: Tensor, theirs: Tensor) -> Any:
            shape = (len(keep), -1)
            return mine.reshape(shape).where(mask, theirs.reshape(shape)).view(mine.shape)

        tables = [
            pick(getattr(self.clusters, name), getattr(other.clusters, name))
            for name in ("centers", "anchors", "local", "moments")
        ]
        near = Nearest(*map(pick, self.near, other.near))
        drift, shift = pick(self.drift, other.drift), pick(self.shift, other.shift)
        spread = np.where(keep, self.spread, other.spread)
        return Partition(Clusters(self.rows, *tables), near, drift, shift, spread)
