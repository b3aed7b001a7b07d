"""Rows that rush from one small cluster to the next and never settle.

That can happen where all centers are about equally far from a row. Rows count by their error, since
padding, tight groups and rows that are alone in their clusters stay put whatever the others do.
"""

import torch
from torch import Tensor

from torchkmu._search.partition import Partition
from torchkmu._search.run import Run

# In a stampede, a step moves rows with over this share of the error.
STAMPEDE = 0.6
# That share costs a read. So it is found again only once the number of moves suggests this much
# of a stampede.
NEARLY = 0.85


def calm(partition: Partition, run: Run, movers: Tensor, moved: int) -> None:
    """Halve the vigor if a step was a stampede. It has `moved` so many rows over all ranks.

    A first step does not count: it moves many rows from any start.
    """
    if not (run.settings.hartigan and run.moved and moved > run.alarm * run.uncrowded_rows):
        return
    of_rows = moved / (run.rows.problems * run.rows.total)  # a wild row can hold all the error
    held = max(_share_of_error(partition, movers), of_rows)
    if held > STAMPEDE:
        run.vigor /= 2
    else:
        run.alarm = NEARLY * STAMPEDE / held * moved / run.uncrowded_rows


def _share_of_error(partition: Partition, index: Tensor) -> float:
    """That of some rows, in the mean over the problems. A far row counts as a usual one."""
    rows = partition.rows
    errors = (partition.near.first * rows.weights).view(rows.problems, rows.n)
    total = errors.clamp_(max=errors.mean(1, keepdim=True)).sum(1)
    errors.view(-1).index_fill_(0, index, 0)
    others, total = rows.team.sum(torch.stack([errors.sum(1), total]))
    return 1 - float(rows.team.agree((others / total).nan_to_num_(1).mean()))
