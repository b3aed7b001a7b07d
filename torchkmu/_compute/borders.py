"""Exact labels in one column, by a binary search among the borders between centers."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkmu._compute.rows import Rows


class Borders(NamedTuple):
    """For each problem's centers in rising order.

    Attributes:
        lasts: (B, k - 1). The greatest value that goes to each center rather than to the next.
        labels: (B, k), from 0 to B * k - 1. Equal centers share the lowest of theirs.
    """

    rows: Rows
    lasts: Tensor
    labels: Tensor

    @staticmethod
    def of(rows: Rows, centers: Tensor) -> "Borders":
        """They are found on the host, which surely has float64."""
        values, order = centers.cpu().view(rows.problems, -1).sort(stable=True)
        labels = order.gather(1, torch.searchsorted(values, values))
        lower, upper = values[:, :-1], values[:, 1:]
        # A middle is rounded to the nearest value, so no other can be on the wrong side of it.
        middles = (lower + upper) / 2
        back, ahead = middles.double() - lower, upper - middles.double()
        stays = (back < ahead) | ((back == ahead) & (labels[:, :-1] <= labels[:, 1:]))
        lasts = middles.where(stays, middles.nextafter(lower)).to(rows.device)
        return Borders(rows, lasts, labels.to(rows.device) + rows.firsts(labels.shape[1]))

    def nearest(self, index: Tensor) -> Tensor:
        """The labels of as many rows from each problem. A tie goes to the lower one."""
        index = index.view(self.rows.problems, -1)
        found = torch.empty_like(index)
        for part, x in self.rows.views(index, 8):
            places = torch.searchsorted(self.lasts, x[..., 0].contiguous())
            found[:, part] = self.labels.gather(1, places)
        return found.flatten()
