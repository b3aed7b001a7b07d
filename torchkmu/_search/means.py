"""The means of rows by label, for passes that need no errors and take no row out again."""

import torch
from torch import Tensor

from torchkmu._compute.rows import Rows, turned_to_unit
from torchkmu._compute.sums import add_by_label, sum_by_label

# A tile of up to this many rows is summed in their own type. That is quicker, and loses few digits.
MAX_SUMMED = 8192


class Means:
    """Like `Clusters` that only grow, in a fraction of the time.

    Attributes:
        anchors: (B * k, d). Points near the means, which the sums are taken about.
        pulls: (B * k, d). The sums of w (x - a), over this rank's rows x of weight w.
        tallies: (B * k, 2). Those of w, and of 1 where w > 0.
        mass, count: (B * k,). The tallies over all ranks, as of the last `centers`.
    """

    def __init__(self, rows: Rows, anchors: Tensor) -> None:
        self.rows, self.anchors = rows, anchors
        self.pulls = torch.zeros_like(anchors, dtype=rows.hardware.wide)
        self.tallies = self.pulls.new_zeros(len(anchors), 2)
        self.mass, self.count = self.tallies.unbind(1)

    def add(self, index: Tensor, labels: Tensor) -> None:
        rows, weights = self.rows, self.rows.weights_of(index)
        add_by_label(self.tallies, labels, torch.stack([weights, weights.sign()], 1), rows.hardware)
        for part, x in rows.views(index):
            pulls = self.anchors.index_select(0, labels[part])
            torch.sub(x, pulls, out=pulls)
            if rows.weighted:
                pulls *= weights[part, None]
            if len(self.pulls) < len(x) <= MAX_SUMMED:
                self.pulls += sum_by_label(labels[part], pulls, len(self.pulls), rows.hardware)
            else:
                add_by_label(self.pulls, labels[part], pulls, rows.hardware)

    def forget(self, count: float) -> None:
        """Shrink the sums of labels with more rows than that, as if they had so many."""
        share = (count / self.count).clamp_(max=1)[:, None]
        self.pulls *= share
        self.tallies *= share

    def centers(self) -> Tensor:
        """The means over all ranks. A label with no row gets its anchor."""
        local = torch.cat([self.pulls, self.tallies], 1)
        sums, _ = self.rows.team.sum_and_counts(local, self.rows.dtype)
        self.mass, self.count = sums[:, -2:].clone().unbind(1)
        shifts = sums[:, :-2].div_(torch.threshold(self.mass, 0, torch.inf)[:, None])
        means = shifts.add_(self.anchors).to(self.anchors.dtype)
        return turned_to_unit(means) if self.rows.spherical else means
