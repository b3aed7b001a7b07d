"""Passes over all rows after the search of a sample, with a step after each portion of them.

Where there are no clear clusters, a sample's chance leaves the centers off in ways that Lloyd takes
dozens of steps to undo. Portions of fresh rows give that many steps for about the cost of one.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchkmu._compute.draw import sample_by
from torchkmu._compute.hardware import Hardware
from torchkmu._compute.rows import Rows
from torchkmu._compute.sums import sum_by_label
from torchkmu._search.labels import labeled
from torchkmu._search.means import Means
from torchkmu._search.run import Run
from torchkmu._search.work import STEP_WORK

# A portion has at least this many rows for each center, and this many in all.
ROWS_PER_CENTER, FEWEST_ROWS = 64, 4096
# A pass has from FEWEST to USUAL portions, or up to MOST if each still has MANY_ROWS.
FEWEST, USUAL, MOST, MANY_ROWS = 8, 64, 256, 1 << 15
# A center stays until it has seen this many rows, and never forgets so as to have fewer.
LEAST_MEMORY = 16
# So many rows for each center tell what the rows are worth.
PROBED_PER_CENTER = 8
# Before a deadline, part of a pass will do if it has this many times the rows of the sample.
SAMPLES = 2.5
# Time is kept for a step over all rows afterwards, if there is enough for this many passes.
WITH_A_STEP = 1.5
# 2^16 over the golden ratio. Its multiples are evenly spread, and fall in with no short period.
GOLDEN = 40503


def portions_for(run: Run, centers: Tensor, seen: int) -> int:
    """How many a pass should have, after the search of a sample of `seen` rows.

    Zero if rows or time are short, or the rows are on disk.
    """
    rows, clock, least = run.rows, run.budget.clock, max(ROWS_PER_CENTER * run.k, FEWEST_ROWS)
    passes = min(max(SAMPLES * seen / rows.total, 1 / FEWEST), WITH_A_STEP)
    if rows.total < FEWEST * least or not clock.affords(passes * clock.final_work):
        return 0
    if rows.team.counts(_is_on_disk(rows)) != [0]:
        return 0
    most = min(max(rows.total // MANY_ROWS, USUAL), MOST)
    count = min(int(_worth(run, centers) / least), most)
    return count if count >= FEWEST else 0


def in_portions(run: Run, centers: Tensor, count: int, passes: int) -> Tensor:
    """The centers after as much of the `passes` as there is time for.

    A center is the mean of the rows that it remembers. At first those are one portion's, so that it
    moves quickly. It forgets less and less, and so the portions' chance averages out.
    """
    rows, clock = run.rows, run.budget.clock
    work = clock.final_work / count + STEP_WORK
    clock.turn_to_passes(keep_one=clock.affords(WITH_A_STEP * clock.final_work))
    means, turns = Means(rows, centers), passes * count
    for turn in range(turns):
        if not clock.affords(work):
            break
        ahead = turns - turn if clock.affords((turns - turn) * work) else clock.left / work
        memory = rows.total / (run.k * count) * turn / ahead
        means.forget(max(memory, LEAST_MEMORY))
        for index, labels in labeled(run.finder, centers, _portion(rows, turn, count), exact=False):
            means.add(index, labels)
        centers = means.centers().where(means.count[:, None] >= LEAST_MEMORY, centers)
        clock.charge(work)
    clock.turn_to_passes()
    return centers


def _portion(rows: Rows, turn: int, count: int) -> Iterator[Tensor]:
    """One row from each stretch of `count`, in blocks (B, m). So many turns make a pass."""
    stretches = math.ceil(rows.n / count)
    for start in range(0, stretches, rows.block_size):
        stretch = torch.arange(start, min(start + rows.block_size, stretches), device=rows.device)
        offsets = (stretch * GOLDEN).bitwise_and_(0xFFFF).mul_(count).bitwise_right_shift_(16)
        index = offsets.add_(turn).remainder_(count).add_(stretch, alpha=count)
        yield index[: len(index) - int(index[-1] >= rows.n)] + rows.firsts(rows.n)


def _worth(run: Run, centers: Tensor) -> float:
    """How many rows of equal weight would tell the means as well, in the problem with the fewest.

    With those, chance would make up a share k / n of the SSE. Small clusters and heavy rows add to
    that share, unless they have no error, as merged blanks have none.
    """
    rows = run.rows
    size = min(max(PROBED_PER_CENTER * run.k, FEWEST_ROWS), rows.total)
    probe = sample_by(rows.weights_of, rows, size, run.chance)
    index = probe.index_in(rows).flatten()
    labels = run.finder.nearest(index, centers).labels
    errors = probe.weights * rows.distances(index, centers, labels)
    terms = torch.stack([probe.weights, errors, errors * rows.weights_of(index)], 1)
    sums = sum_by_label(labels, terms.to(rows.hardware.wide), len(centers), rows.hardware)
    mass, sse, variance = rows.team.sum(sums).view(rows.problems, run.k, 3).unbind(2)
    share = (variance / mass).nansum(1) / sse.sum(1)
    return min(float((run.k / share).nan_to_num_(0).min()), rows.total)


def _is_on_disk(rows: Rows) -> bool:
    """Whether the rows are too many to stay in memory. Each portion would then read all of them."""
    memory = Hardware.of(rows.data.device).free_bytes() if rows.data.is_cpu else None
    return memory is not None and 2 * rows.data.nbytes > memory
