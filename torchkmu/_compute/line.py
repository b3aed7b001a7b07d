"""Rows of one column in order, with running sums that give the mean of any stretch at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkmu._compute.rows import Rows

# The working memory for each row, while a line is made.
LINE_BYTES = 80
# A running sum of masses cannot tell less than this share of their total from none.
LEAST_MASS = 2.0**-50


class Line(NamedTuple):
    """A *cut* has from 0 to n rows before it. A *stretch* is the rows between two cuts.

    Cuts have a first axis of B, and any others. Everything is in float64.

    Attributes:
        middle: (B, 1). The median.
        values: (B, n), rising, less the middle.
        masses: (B, n + 1). The weight before each cut.
        moments: (B, n + 1). The weighted sum of the values before each cut.
        spread: (B,). The SSE of one center at the middle.
    """

    middle: Tensor
    values: Tensor
    masses: Tensor
    moments: Tensor
    spread: Tensor

    @staticmethod
    def of(rows: Rows, index: Tensor) -> "Line":
        """For some rows, by an index of shape (B, n)."""
        values, weights = _sorted(rows, index)
        middle = values[:, values.shape[1] // 2, None].to(torch.float64, copy=True)
        values, weights = values.double().sub_(middle), weights.double()
        masses, moments = _running(weights), _running(terms := weights.mul_(values))
        return Line(middle, values, masses, moments, terms.mul_(values).sum(1))

    @property
    def n(self) -> int:
        return self.values.shape[1]

    def blur(self, cuts: Tensor) -> Tensor:
        """About how far rounding can put their `sse` off. Zero if no stretch has two values."""
        first, last = self.ends(cuts[:, :-1], cuts[:, 1:])
        span = (self.values[:, -1] - self.values[:, 0]) * (first < last).any(1)
        return torch.finfo(torch.float64).eps * self.masses[:, -1] * span.square()

    def of_problems(self, index: Tensor) -> "Line":
        if len(index) == len(self.values):
            return self
        return Line(*(table.index_select(0, index) for table in self))

    def mass(self, starts: Tensor, stops: Tensor) -> Tensor:
        """Of stretches. It is never zero."""
        least = LEAST_MASS * self.masses[:, -1] + torch.finfo(torch.float64).tiny
        return _between(self.masses, starts, stops).clamp_(least.view(-1, *[1] * (stops.ndim - 1)))

    def means(self, starts: Tensor, stops: Tensor) -> Tensor:
        return _between(self.moments, starts, stops).div_(self.mass(starts, stops))

    def gains(self, starts: Tensor, stops: Tensor) -> Tensor:
        """What a center at the mean of each stretch takes off the `spread`."""
        return _between(self.moments, starts, stops).square_().div_(self.mass(starts, stops))

    def centers(self, cuts: Tensor) -> Tensor:
        """Those of the stretches between cuts (B, k + 1), as rows. Shape (B, k)."""
        starts, stops = cuts[:, :-1], cuts[:, 1:]
        return self.means(starts, stops).clamp_(*self.ends(starts, stops)).add_(self.middle)

    def sse(self, cuts: Tensor) -> Tensor:
        """That of the stretches between cuts (B, k + 1). Shape (B,)."""
        return self.spread - self.gains(cuts[:, :-1], cuts[:, 1:]).sum(1)

    def ends(self, starts: Tensor, stops: Tensor) -> tuple[Tensor, Tensor]:
        """The first and last value of each stretch. An empty one gives its neighbors'."""
        first, last = starts.clamp(max=self.n - 1), (stops - 1).clamp_(min=0)
        return _at(self.values, first), _at(self.values, last)

    def cuts_before(self, values: Tensor) -> Tensor:
        return torch.searchsorted(self.values, values.flatten(1)).view_as(values)

    def splits(self, starts: Tensor, stops: Tensor) -> Tensor:
        """The cuts at the means of stretches."""
        return self.cuts_before(self.means(starts, stops)).clamp_(starts, stops)


def _sorted(rows: Rows, index: Tensor) -> tuple[Tensor, Tensor]:
    """Values and weights. On a CPU, NumPy sorts several times sooner."""
    values, weights = rows.read(index)[..., 0], rows.weights_of(index)
    if rows.weighted:  # a masked row may lie anywhere, so it joins one that counts
        values = values.where(weights > 0, values.gather(1, weights.argmax(1, keepdim=True)))
    if rows.hardware.gpu:
        order = values.argsort(stable=True)
    elif rows.weighted:
        order = torch.from_numpy(values.numpy().argsort())
    else:
        values.numpy().sort()
        return values, weights
    return values.gather(1, order), weights.gather(1, order)


def _running(terms: Tensor) -> Tensor:
    """In integers: a running sum of floats gathers rounding, and on CUDA does not repeat."""
    total = torch.linalg.vector_norm(terms, 1, dim=1, keepdim=True)
    unit = total.mul_(2.0**-62).clamp_(min=torch.finfo(terms.dtype).tiny)
    whole = terms.new_zeros((len(terms), 1 + terms.shape[1]), dtype=torch.int64)
    whole[:, 1:] = (terms / unit).round_()
    return whole.cumsum_(1).double().mul_(unit)


def _between(sums: Tensor, starts: Tensor, stops: Tensor) -> Tensor:
    return _at(sums, stops) - _at(sums, starts)


def _at(table: Tensor, cuts: Tensor) -> Tensor:
    return table.gather(1, cuts.flatten(1)).view_as(cuts)
