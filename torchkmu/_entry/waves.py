"""A batch whose search would not fit in memory, a few problems at a time.

All at once, each problem would get a smaller sample than its effort wants, and a higher error.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

from torchkmu._compute.rows import Rows
from torchkmu._entry.request import Job
from torchkmu._entry.watch import Watch
from torchkmu._search.settings import EFFORTS
from torchkmu._search.solution import Solution

# Before a deadline, the fit that stands in for waiting problems gets this share of the time.
STAND_IN_SHARE = 0.25

Solve = Callable[[Job, Rows, Watch], Solution]


def in_waves(count: int, solve: Solve, job: Job, rows: Rows, watch: Watch) -> Solution:
    """Each of `count` waves is a batch of its own."""
    if count == 1:
        return solve(job, rows, watch)
    watched = rows.team.most(watch.callback is not None)
    whole = _stand_in(count, solve, job, rows, watch) if watched else Solution.blank(rows, job.k)
    for start, stop in pairwise(rows.problems * i // count for i in range(count + 1)):
        if watch.stopped:
            break
        watch.wave, watch.others = (wave := slice(start, stop)), whole.labeling
        whole.put(wave, solve(_part(job, wave, watch.elapsed), rows.of_problems(wave), watch))
    return whole


def _stand_in(count: int, solve: Solve, job: Job, rows: Rows, watch: Watch) -> Solution:
    """A quick fit of all problems, since a callback sees them all and may stop at any time."""
    quick = job._replace(settings=EFFORTS["fast"], max_time=STAND_IN_SHARE * job.max_time)
    unwatched = replace(watch, callback=None, progress=False)
    labeling = in_waves(count, solve, quick, rows, unwatched).labeling
    return Solution(labeling, labeling.sse.copy(), ["callback"] * rows.problems)


def _part(job: Job, wave: slice, now: float) -> Job:
    """The job of a wave, with its share of the time that is left."""
    share = (wave.stop - wave.start) / (job.found.problems - wave.start)
    return job._replace(
        init=None if job.init is None else job.init[wave.start * job.k : wave.stop * job.k],
        seed=job.seed + (wave.start << 32),
        max_time=now + share * (job.max_time - now),
    )
