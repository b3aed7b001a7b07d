"""Seeds pulled toward their middle.

A seed is its cluster's mean plus noise, and in many columns that noise adds to its distance from
every other row. So short seeds draw most rows, and long ones are left alone in their clusters,
where no step can move them. Nearer to the middle, a seed's direction counts and its length less.
"""

import torch
from torch import Tensor

from torchkmu._search.run import Run

# In fewer columns, every seed draws the rows around it.
MIN_COLUMNS = 32
# Seeds go this share of the way, times the ratio of their SSE to the middle's, up to that.
PULL, MAX_PULL = 0.7, 0.8
# A rough ratio will do, from this many rows.
MEASURED_ROWS = 112


def shrunken(run: Run, seeds: Tensor) -> Tensor:
    """A glance at the rows tells how far. Shape (B * k, d)."""
    rows = run.rows
    if rows.d < MIN_COLUMNS:
        return seeds
    index, seeds = rows.glance(MEASURED_ROWS), seeds.view(rows.problems, run.k, rows.d)
    middle = seeds.mean(1, keepdim=True)
    to_seeds = run.finder.distances(index.flatten(), seeds.flatten(0, 1)).view_as(index)
    to_middle = rows.distances(index.flatten(), middle[:, 0], index.flatten() // max(rows.n, 1))
    squares = torch.stack([to_seeds, to_middle.view_as(index)])
    noise, total = rows.team.sum((squares.to(rows.hardware.wide) * rows.weights[index]).sum(2))
    pull = (PULL * noise / total).nan_to_num_(0).clamp_(max=MAX_PULL).to(seeds.dtype)
    return rows.team.agree(seeds.lerp(middle, pull[:, None, None]).flatten(0, 1))
