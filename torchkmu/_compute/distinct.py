"""Rows that repeat, such as blank patches, padding or colors, as fewer rows with weights."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchkmu._compute import keys
from torchkmu._compute.indexing import index_of, take
from torchkmu._compute.rows import Rows

# Finding the copies pays with this many centers, or with so few rows that a search looks at all.
MIN_K, FEW_ROWS = 64, 1 << 17
# All rows are compared if a probe of about this many has this share of copies.
PROBE_ROWS, PROBE_SHARE = 1024, 0.03
# They are merged if that saves this share of the rows, and leaves this many for each center.
MIN_SAVED, MIN_ROWS_PER_CENTER = 0.15, 4
# A row stands for at most this many, so that the weights stay alike enough for bags.
MAX_COPIES = 64
# The working memory for each row: while they are compared, and for the rest of the fit.
PEAK_BYTES, KEPT_BYTES = 64, 16


class Distinct(NamedTuple):
    """Fewer `rows` with the same SSE for any centers, and where each of the old rows is in them."""

    rows: Rows
    places: Tensor

    @staticmethod
    def of(rows: Rows, k: int) -> "Distinct | None":
        """None unless it pays, for one problem in one process on a CPU."""
        n, suitable = len(rows), rows.problems == rows.team.size == 1 and not rows.hardware.gpu
        if not (suitable and (k >= MIN_K or n <= FEW_ROWS) and n <= rows.room / PEAK_BYTES):
            return None
        _, copies = _sorted(rows, rows.glance(PROBE_ROWS)[0])
        if copies.sum() < PROBE_SHARE * len(copies):
            return None
        order, copies = _sorted(rows, rows.index)
        copies[::MAX_COPIES] = False
        firsts, groups = take(order, index_of(~copies)), (~copies).cumsum(0) - 1
        if not MIN_ROWS_PER_CENTER * k <= len(firsts) <= (1 - MIN_SAVED) * n:
            return None
        originals = torch.empty_like(order).scatter_(0, order, take(firsts, groups))
        kept = originals == rows.index
        places = take(kept.cumsum(0) - 1, originals)
        weights = places.bincount(rows.weights.double()).to(rows.dtype)
        fewer = rows.subset(index_of(kept)[None], weights)
        return Distinct(replace(fewer, room=rows.room - KEPT_BYTES * n), places)


def _sorted(rows: Rows, index: Tensor) -> tuple[Tensor, Tensor]:
    """The index in order along some line, and which of its rows equal the one before."""
    line = torch.arange(1, 1 + rows.d, dtype=torch.float64, device=rows.device).cos_()
    along = line.new_empty(len(index))
    for part, x in rows.tiles(index, 2 * rows.d):
        along[part] = x.double() @ line
    low = keys.low_bits(len(rows))
    pairs = keys.numbered(along, index, low)
    pairs.numpy().sort()  # several times sooner than torch
    order, copies = pairs & low, torch.zeros_like(index, dtype=torch.bool)
    suspects = index_of(pairs[1:] ^ pairs[:-1] <= low)
    for part, (x, before) in rows.tiles(torch.stack([order[suspects + 1], order[suspects]])):
        copies[suspects[part] + 1] = (x == before).all(1)
    return order, copies
