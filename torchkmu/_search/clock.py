"""A deadline, as work: the pace of a fit, and the time that it keeps for the final labels."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from torchkmu._compute.rows import Rows
from torchkmu._search.work import step_work

# The exact labels at the end cost a step of all rows, and this much for each row and each value.
FINAL_ROW_WORK, FINAL_VALUE_WORK = 11_000, 120
# Each value costs this much more if it has to be converted as it is read, and again to be scaled.
UNPREPARED_WORK = 250
# And this much more at the pace of cheap products, as in int8: reading gets no quicker with them.
# The second number is for a sample's pace, which is slower since its rows lie apart.
OUTPACED_WORK, OUTPACED_SAMPLE_WORK = 300, 220
# Rows in order are summed sooner than they are charged for, which flatters the pace of a pass that
# does little else. So each center short of this many adds one to the first of those numbers.
FEW_CENTERS = 240
# The final labels cost this much to set up, and so does the first pass over a sample. Left out, a
# small sample would make the pace seem slow.
SETUP_WORK = 2e8
# Ending the search and building the result cost this much.
CLOSING_WORK = 3e8
# The labels must be paid for anyway, so a sample's steps get this share of that however late it is.
GRACE = 0.05
# At each charge, the earlier ones count this much less for the pace. The first are the slowest.
MEMORY = 0.7


class Clock:
    """The time of a whole fit, as work that can still be done before its deadline.

    Ranks decide by it, so they agree on all that goes into it.

    Attributes:
        left: That work, beyond the final labels.
        hurried: Whether the deadline has changed the plan.
        chores: How many things must be done to a value as it is read for the labels.
        outpaced_work, float_work: What a value adds to the labels while products are cheap.
    """

    def __init__(self, rows: Rows, k: int, began: float, max_time: float | None) -> None:
        self.team = rows.team
        self.began = began
        self.max_time = self.team.least(math.inf if max_time is None else max_time)
        count = rows.problems * rows.total
        compared = k if rows.d > 1 else k.bit_length()  # one column gets a binary search
        self.labeling_work = SETUP_WORK + step_work(rows, compared) + FINAL_ROW_WORK * count
        self.k, self.total, self.values = k, rows.total, count * rows.d
        self.chores = self.outpaced_work = self.float_work = 0
        self.charged_at = self.elapsed
        self.done = self.last_work = self.graced = 0.0
        self.recent_work = self.recent_time = self.pass_pace = 0.0
        self.left, self.hurried, self.keeps_a_pass = math.inf, False, False

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    @property
    def final_work(self) -> float:
        """That of the final labels, at the pace of the last pass."""
        each = FINAL_VALUE_WORK + self.chores * UNPREPARED_WORK
        if self.outpaced_work:
            each += self.outpaced_work + self.float_work
        return self.labeling_work + self.values * each

    def affords(self, work: float = 1.0) -> bool:
        """Whether there is time for some planned work, or any. If not, the plan has changed."""
        self.hurried |= self.left < work
        return self.left >= work

    def reserve_for_preparing(self, rows: Rows) -> None:
        """The final labels will read these."""
        self.chores = int(self.team.most((not rows.is_packed) + rows.rescaled))

    def reserve_for_floats(self, *, needed: bool) -> None:
        """If the labels cannot be found in int8, their products take about twice as long."""
        self.float_work = self.k * int(self.team.most(needed))

    def grant_grace(self) -> None:
        self.graced = self.done + GRACE * self.final_work
        self.left = max(self.left, self.graced - self.done)

    @contextmanager
    def timing_a_pass(self, rows: Rows, cheap_products: bool) -> Iterator[None]:
        """Seeding says little of the pace of steps, and lazy steps little of the final labels'."""
        self.outpaced_work = 0
        if self.max_time < math.inf and self.team.most(cheap_products):
            in_order = OUTPACED_WORK + max(FEW_CENTERS - self.k, 0)
            self.outpaced_work = in_order if rows.total == self.total else OUTPACED_SAMPLE_WORK
        began, done = self.elapsed, self.done
        self.charged_at, self.recent_work, self.recent_time = began, 0.0, 0.0
        yield
        self.pass_pace = (SETUP_WORK + self.done - done) / max(self.elapsed - began, 1e-9)
        self._plan(0.0)

    def turn_to_passes(self, *, keep_one: bool = False) -> None:
        """Plan at the labels' pace, and hold on to it. `left` can leave out a last pass."""
        self.pass_pace = self._labels_pace
        self.recent_time = self.recent_work / self.pass_pace
        self.keeps_a_pass = keep_one
        self._plan(0.0)

    def charge(self, work: float) -> None:
        now = self.elapsed
        self.done += work
        self.recent_work = MEMORY * self.recent_work + work
        self.recent_time = MEMORY * self.recent_time + now - self.charged_at
        self._plan(min(work, self.last_work))
        self.charged_at, self.last_work = now, work

    @property
    def _pace(self) -> float:
        return self.recent_work / max(self.recent_time, 1e-9)

    @property
    def _labels_pace(self) -> float:
        return max(self._pace, self.pass_pace, 1)

    def _plan(self, step: float) -> None:
        """A `step` that has begun is finished, so it begins only if there is time for half."""
        if self.max_time < math.inf:
            kept = (1 + self.keeps_a_pass) * self.final_work + CLOSING_WORK
            spare = self.max_time - self.elapsed - kept / self._labels_pace
            self.left = max(self.team.least(spare * self._pace - step / 2), self.graced - self.done)
