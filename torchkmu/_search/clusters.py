"""Clusters as running sums, from which their means and errors follow without any distances."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchkmu._compute.rows import Rows, square_norm, turned_to_unit
from torchkmu._compute.sums import add_by_label

# The columns of the table of moments. For rows x of weight w about an anchor a, they are the sums of
# w (x - a), of w |x - a|^2, of w, and of 1 where w > 0.
PULL, SPREAD, MASS, COUNT = slice(0, -3), -3, -2, -1


@dataclass
class Clusters:
    """The B * k clusters of all problems.

    Sums about one origin cancel when clusters are tight against their spacing. So each cluster has
    an anchor of its own, near its center.

    Attributes:
        centers: (B * k, d). Replaced, never written to.
        anchors: (B * k, d). Likewise.
        local: (B * k, d + 3). The moments of this rank's rows.
        moments: The same over all ranks, as of the last `recenter`.
    """

    rows: Rows
    centers: Tensor
    anchors: Tensor
    local: Tensor
    moments: Tensor

    @staticmethod
    def at(rows: Rows, centers: Tensor) -> "Clusters":
        """Clusters with no rows yet."""
        moments = centers.new_zeros((len(centers), rows.d + 3), dtype=rows.hardware.wide)
        return Clusters(rows, centers, centers, moments, moments)

    @staticmethod
    def of(rows: Rows, centers: Tensor, labels: Tensor) -> "Clusters":
        """Clusters with all the rows."""
        clusters = Clusters.at(rows, centers)
        clusters.add(rows.index, labels[None])
        return clusters

    def copy(self) -> "Clusters":
        return replace(self, local=self.local.clone())

    @property
    def mass(self) -> Tensor:
        return self.moments[:, MASS]

    @property
    def empty(self) -> Tensor:
        return self.moments[:, COUNT] < 0.5

    def add(self, index: Tensor, labels: Tensor) -> None:
        """Put rows into the clusters `labels[0]`, and take them out of `labels[1]` if given."""
        rows = self.rows
        for part, x in rows.tiles(index, 4 * (rows.d + 3)):
            which = labels[:, part].flatten()
            offsets = x - self.anchors.index_select(0, which).view(len(labels), *x.shape)
            weights = rows.weights.index_select(0, index[part])[:, None]
            spread = square_norm(offsets)[..., None]
            ones = torch.ones_like(spread)
            values = torch.cat([offsets, spread, ones, ones], 2)
            if rows.weighted:
                values[..., :COUNT] *= weights
                values[..., COUNT:] *= weights > 0
            values[1:].neg_()
            add_by_label(self.local, which, values.flatten(0, 1), rows.hardware)

    def recenter(self) -> None:
        """Move each center to the mean of its rows. That of an empty cluster stays."""
        team = self.rows.team
        self.moments = team.sum(self.local.clone()) if team.size > 1 else self.local
        means = self.anchors.addcdiv(self.moments[:, PULL], self.mass[:, None])
        means = means.to(self.rows.dtype)
        if self.rows.spherical:
            means = turned_to_unit(means)
        # A light row's weight can be lost in the rounding of heavy ones that came and went.
        self.centers = self.centers.where((self.empty | (self.mass <= 0))[:, None], means)

    def errors(self) -> Tensor:
        """The weighted sum of squared distances from each center to its rows. Shape (B * k,)."""
        shift = (self.centers - self.anchors).to(self.moments.dtype)
        change = torch.linalg.vecdot(shift, shift * self.mass[:, None] - 2 * self.moments[:, PULL])
        return change.add_(self.moments[:, SPREAD]).clamp_(min=0).masked_fill_(self.empty, 0)
