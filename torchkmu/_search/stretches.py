"""Rows of one column as stretches of about equal error.

The means of many such stretches stand for the rows better than any sample does.
"""

import math

import torch
from torch import Tensor

from torchkmu._compute.line import Line
from torchkmu._compute.rows import Rows
from torchkmu._search.clock import Clock

# Each round of splits adds this share to the stretches.
GROWTH = 0.5
# The work of putting a row on a line, and of making a stretch.
ROW_WORK, STRETCH_WORK = 8000, 150_000


def divided(line: Line, count: int) -> Tensor:
    """The cuts (B, count + 1) that come of splitting stretches at their means, the best first."""
    cuts = torch.tensor([0, line.n], device=line.values.device).repeat(len(line.values), 1)
    while (made := cuts.shape[1] - 1) < count:
        starts, stops = cuts[:, :-1], cuts[:, 1:]
        splits = line.splits(starts, stops)
        gains = line.gains(starts, splits) + line.gains(splits, stops) - line.gains(starts, stops)
        best = gains.topk(min(math.ceil(GROWTH * made), count - made), sorted=False).indices
        cuts = torch.cat([cuts, splits.gather(1, best)], 1).sort().values
    return cuts


def condensed(rows: Rows, count: int, block: int, clock: Clock) -> tuple[Rows, Tensor]:
    """The weighted means of `count` stretches for each `block` of rows, and the lines' blur."""
    starts = range(0, rows.n, block)
    shape = (2, rows.problems, len(starts), count)
    means, masses = torch.empty(shape, dtype=rows.dtype, device=rows.device)
    blur = means.new_zeros(rows.problems, dtype=torch.float64)
    for i, start in enumerate(starts):
        line = Line.of(rows, index := rows.span(start, start + block))
        cuts = divided(line, count)
        means[:, i], masses[:, i] = line.centers(cuts), line.mass(cuts[:, :-1], cuts[:, 1:])
        masses[:, i] *= line.masses[:, -1:] > 0  # a block can be all padding
        blur += line.blur(cuts)
        clock.charge(ROW_WORK * index.numel() + STRETCH_WORK * cuts.numel())
        del line, index  # before the next ones take as much memory
    return rows.holding(means.view(-1, 1), masses.flatten()), blur
