"""Sums of rows by label, taken straight from the data, with no copy of a row."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchkmu._compute.indexing import index_of, order_by, scattered, take
from torchkmu._compute.rows import GLANCE_ROWS, Rows
from torchkmu._compute.sparse import summed

# A bag is summed in the rows' type, so it holds at most this many rows.
MAX_ROWS = 64
# Bags pay with this many columns, and with this many rows for each label.
MIN_D, MIN_ROWS_PER_LABEL = 32, 3
# They sum about zero. That leaves enough digits if the rows' squared lengths are at most this many
# times their errors.
MAX_REMOTENESS = 128
# A bag's rounding stays in a cluster after its rows have left, and must not swamp the light ones
# there. So bags leave out rows that weigh this many times as much as all of the lightest tenth, or
# this many times as much as the lightest of all.
MAX_WEIGHT_RATIO, MAX_WEIGHT_RANGE = 2**8, 2**20
# Rows that are this many times longer or shorter than one are not made unit by a plain division.
MAX_LENGTH = 2.0**36
# Products with rows where they lie cost a little for every row of the data, so a sample is read
# that way only if it has one in this many.
MAX_SPARSITY = 8
# A copy of the rows may take this share of the room. The rest holds tiles, and the rows in int8.
COPY_SHARE = 2 / 3


@dataclass(frozen=True)
class Bags:
    """For rows that are read as they lie in a CPU's memory.

    Attributes:
        scales: (n,). What takes a row of the data to the row x as read, if it has any weight.
        squares: (n,). Each row's |x|^2.
        tallies: (n, 3). For its weight w: w |x|^2, w, and 1 where w > 0.
        heavy: (n,). The rows that `sums` leaves out, if there are any. Their tallies are zero.
    """

    rows: Rows
    scales: Tensor
    squares: Tensor
    tallies: Tensor
    heavy: Tensor | None

    @staticmethod
    def of(rows: Rows, errors: Tensor) -> "Bags | None":
        """None where they would be slow, or too coarse for rows with these squared `errors`."""
        weights, counted = rows.weights, rows.weights > 0
        if not (_would_suit(rows) and rows.is_packed and counted.any()):
            return None
        lengths, ones = _lengths(rows), weights.new_ones(1).expand(len(rows))
        scales, squares = ones, lengths.square()
        if rows.rescaled:
            scales, squares = lengths.reciprocal().where(counted, 0), ones
            if max(lengths.max(), scales.max()) > MAX_LENGTH:
                return None
        tallies = torch.stack([weights * squares, weights, counted], 1)
        if (heavy := _heavy(rows)) is not None:
            tallies.masked_fill_(heavy[:, None], 0)
        total, error = (t.view(rows.problems, -1).sum(1) for t in (tallies[:, 0], weights * errors))
        near_zero = (total <= MAX_REMOTENESS * error).all()
        return Bags(rows, scales, squares, tallies, heavy) if near_zero else None

    @property
    def dense(self) -> bool:
        return len(self.rows.data) <= MAX_SPARSITY * len(self.rows)

    @staticmethod
    def pay(labels: Tensor, k: int) -> bool:
        return labels.numel() >= MIN_ROWS_PER_LABEL * k

    def sums(self, index: Tensor, labels: Tensor, k: int) -> Iterator[tuple[Tensor, ...]]:
        """Rows (m,) count for `labels[0]`, and against `labels[1]` if given. Labels are below k.

        Yields the labels of some bags (b,), their sums of w x (b, d), and of the tallies (b, 3).
        """
        rows, m = self.rows, len(index)
        order = order_by(labels.flatten(), k)
        labels = take(labels.flatten(), order)
        index = index.index_select(0, order % m)
        signs = torch.where(order < m, 1, -1).to(rows.dtype)
        opens = labels != labels.roll(1)
        opens[::MAX_ROWS] = True
        starts = index_of(opens)
        bounds = torch.cat([starts, starts.new_full((1,), len(labels))])
        for part in rows.parts(starts, 2 * rows.d):
            cuts = bounds[part.start : part.stop + 1]
            span, offsets = slice(int(cuts[0]), int(cuts[-1])), cuts[:-1] - cuts[0]
            which, sign = index[span], signs[span]
            factors = self.tallies[:, 1].index_select(0, which).mul_(sign)
            factors *= self.scales.index_select(0, which)
            yield (
                labels.index_select(0, starts[part]),
                summed(rows.data, rows.locate(which), factors, offsets),
                summed(self.tallies, which, sign, offsets),
            )


def packed(rows: Rows) -> Rows:
    """The same rows. If only their type or layout keeps bags from them, from a copy that fits."""
    size = len(rows) * rows.d * rows.dtype.itemsize
    if not _would_suit(rows) or rows.is_packed or size > COPY_SHARE * rows.room:
        return rows
    if rows.members is None:
        data = rows.hardware.large_copy(rows.data, rows.dtype)
    else:
        data = rows.hardware.large_empty((len(rows), rows.d), rows.dtype)
        for part, x in replace(rows, spherical=False).tiles(rows.index):
            data[part] = x
    return replace(rows, data=data, members=None, room=rows.room - size)


def _would_suit(rows: Rows) -> bool:
    return rows.on_cpu and rows.gain == 1 and rows.unit_dtype is None and rows.d >= MIN_D


def _heavy(rows: Rows) -> Tensor | None:
    if not rows.weighted:
        return None
    positive = rows.weights[rows.weights > 0]
    some = positive[scattered(len(positive), GLANCE_ROWS, rows.device)].sort().values
    most = min(MAX_WEIGHT_RATIO * some[len(some) // 10], MAX_WEIGHT_RANGE * positive.min())
    return rows.weights > most if positive.max() > most else None


def _lengths(rows: Rows) -> Tensor:
    """Of the rows as they lie in the data."""
    if rows.members is None:
        return torch.linalg.vector_norm(rows.data, dim=1)
    lengths = rows.data.new_empty(len(rows))
    for part in rows.parts(rows.members, rows.d):
        lengths[part] = rows.data.index_select(0, rows.members[part]).norm(dim=1)
    return lengths
