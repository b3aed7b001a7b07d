"""How many centers jump in a round, and the count of failures. The paper's pace is always one."""

import numpy as np

from torchkmu._search.run import Run
from torchkmu._search.splits import splitting_work
from torchkmu._search.work import choosing_work, step_work

# A success is followed by this many times the jumps, and a failure by half.
REGROWTH = 1.5
# A round that gains this share of the SSE earns another, whatever the effort. After such a leap, so
# does one whose jumps each gain a cluster's mean error: they still find clusters without a center.
# If several jumps then lose this share, one bad jump has spoilt the others, and fewer are tried.
LEAP = 0.12
# A gain of the settings' `stride` earns a round too, with this share of a mean error for each jump.
# Less than that is what the steps would have gained anyway.
STRIDE_PER_JUMP = 0.2
# What jumps gain before any step is surely theirs. Of that, this share of the stride is enough.
OUTRIGHT_STRIDE = 0.15
# After jumps that leap outright, more is left for jumps to gain than for steps. So many follow.
LEAP_STEPS = 2


class Pace:
    """The arrays have an entry for each problem.

    Attributes:
        counts: How many jumps to try next.
        failures: How many single jumps in a row have failed.
        leaping: Whether the last round has earned another.
        mending: Whether it has gained so much outright that another may take the polish's time.
        paid: The work done when the last round ended, if one has.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        self.counts = np.full(run.rows.problems, self._most(0.0))
        self.failures = np.zeros_like(self.counts)
        self.leaping = self.mending = False
        self.paid: float | None = None

    def steps(self, outright: np.ndarray) -> int:
        """The most that follow jumps which have gained this share of the SSE before any."""
        settings = self.run.settings
        return LEAP_STEPS if settings.bulk and (outright > LEAP).all() else settings.steps

    def note(
        self, made: np.ndarray, better: np.ndarray, gain: np.ndarray, outright: np.ndarray
    ) -> None:
        """A round of `made` jumps has gained this share of the SSE, and that before its steps."""
        self.failures = np.where(better, 0, self.failures + (made <= 1))
        share, stride = made / self.run.k, self.run.settings.stride
        leap = np.minimum(LEAP, share) if self.leaping else LEAP
        enough = np.minimum(leap, np.maximum(stride, STRIDE_PER_JUMP * share))
        sure = np.minimum(gain, outright)
        spoilt = self.leaping & (made > 1) & (gain < -LEAP)
        self.leaping = bool(((gain > enough) | (sure > OUTRIGHT_STRIDE * stride) | spoilt).any())
        self.mending = sure.mean() > (LEAP if self.paid is None else min(LEAP, stride))
        self._pay(free=sure.mean() > stride)
        most = self._most(0.0 if self.leaping else self.run.budget.share_done)
        wanted = np.ceil(made * np.where(better, REGROWTH, 0.5)).astype(int)
        if most < min(wanted.max(), self._most(0.0)):
            self.run.budget.note_haste()
        self.counts = wanted.clip(1, most)

    def deadline_reason(self) -> str:
        """The reason to stop if no time is left for a round.

        Making the jumps costs about a full step, or more with few centers. Less time is better
        spent on cheap steps.
        """
        rows, k, budget = self.run.rows, self.run.k, self.run.budget
        needed = max(step_work(rows, k), choosing_work(rows, k) + splitting_work(rows))
        return "" if budget.clock.left > budget.kept + needed else "max_time"

    def stop_reason(self) -> str:
        """What has run out, if anything has."""
        settings = self.run.settings
        spared = 1 - settings.patience if self.failures.all() else 0.0
        reason = self.run.budget.stop_reason(max(settings.polish, spared))
        if self.mending or (self.leaping and reason == "effort"):
            reason = ""
        return reason or self.deadline_reason()

    def _pay(self, free: bool) -> None:
        """Jumps that gain a whole stride outright are still mending the start, so that round is
        free. The first never is: any start leaves that much to gain."""
        budget = self.run.budget
        if free and self.paid is not None:
            budget.work += budget.done - self.paid
        self.paid = budget.done

    def _most(self, share_done: float) -> int:
        settings = self.run.settings
        ahead = max(1 - share_done / (1 - settings.polish), 0)
        return max(1, int(settings.bulk * self.run.k * ahead**settings.taper))
