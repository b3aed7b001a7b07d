"""A batch whose search would not fit in memory, a few problems at a time.

All at once, each problem would get a smaller sample than its effort wants, and a higher error.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import torch

from torchkmu._compute.rows import SEARCH_BYTES, Rows
from torchkmu._entry.request import Job
from torchkmu._entry.watch import Watch
from torchkmu._search import samples
from torchkmu._search.settings import EFFORTS
from torchkmu._search.solution import Solution

# Before a deadline, the fit that stands in for waiting problems gets this share of the time.
STAND_IN_SHARE = 0.25

Solve = Callable[[Job, Rows, Watch], Solution]


def in_turns(solve: Solve, job: Job, rows: Rows, watch: Watch) -> Solution:
    """Each turn is a batch of its own."""
    count = math.ceil(rows.problems / _at_once(job, rows))
    if count == 1:
        return solve(job, rows, watch)
    if rows.team.most(watch.callback is not None):
        whole = _stand_in(solve, job, rows, watch)
    else:
        whole = Solution.blank(rows, job.k)
    for start, stop in pairwise(rows.problems * i // count for i in range(count + 1)):
        if watch.stopped:
            break
        watch.turn, watch.others = (turn := slice(start, stop)), whole.labeling
        whole.put(turn, solve(_part(job, turn, watch), rows.of_problems(turn), watch))
    return whole


def _at_once(job: Job, rows: Rows) -> int:
    """How many problems a turn can have. Its labels take memory until they join the others."""
    held = rows.problems * job.plan.capacity
    labels = rows.total * torch.int64.itemsize / SEARCH_BYTES
    if not labels <= held < math.inf:
        return rows.problems
    return max(int(held / max(samples.size_wanted(rows, job.k, job.settings), labels)), 1)


def _stand_in(solve: Solve, job: Job, rows: Rows, watch: Watch) -> Solution:
    """A quick fit of all problems, since a callback sees them all and may stop at any time."""
    quick = job._replace(settings=EFFORTS["fast"], max_time=STAND_IN_SHARE * job.max_time)
    labeling = solve(quick, rows, replace(watch, callback=None, progress=False)).labeling
    return Solution(labeling, labeling.sse.copy(), ["callback"] * rows.problems)


def _part(job: Job, turn: slice, watch: Watch) -> Job:
    """The job of a turn, with all of the memory and its share of the time that is left."""
    problems, size, now = job.found.problems, turn.stop - turn.start, watch.elapsed
    return job._replace(
        init=None if job.init is None else job.init[turn.start * job.k : turn.stop * job.k],
        seed=job.seed + (turn.start << 32),
        max_time=now + (job.max_time - now) * size / (problems - turn.start),
        plan=job.plan._replace(capacity=job.plan.capacity * problems / size),
    )
