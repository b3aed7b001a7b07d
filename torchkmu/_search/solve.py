"""A whole fit, in order: seeding, fits of growing samples, the search, and the final labels."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.bags import packed
from torchkmu._compute.draw import Chance
from torchkmu._compute.exact import skips_int8
from torchkmu._compute.finder import Finder
from torchkmu._compute.rows import Rows
from torchkmu._search import retake, samples
from torchkmu._search.budget import Budget
from torchkmu._search.clock import Clock
from torchkmu._search.cuts import cut_up
from torchkmu._search.finish import finish, refilled
from torchkmu._search.groups import means_of_groups
from torchkmu._search.labels import Labeling, label, sweep
from torchkmu._search.lloyd import polish
from torchkmu._search.loop import Trial, search
from torchkmu._search.partition import Partition
from torchkmu._search.portions import in_portions, portions_for
from torchkmu._search.rivals import best_start, rival_fits
from torchkmu._search.run import CAUTION_POWER, Run
from torchkmu._search.settings import Settings, after_cuts, in_haste
from torchkmu._search.solution import Solution
from torchkmu._search.start import resume, start
from torchkmu._search.warm import Handover, fitted, warm_up, warmed
from torchkmu._search.work import budget_work, first_step_work, pass_work

# After a search of a sample, one Lloyd step over all rows is taken for this many passes of budget.
PASSES_PER_SWEEP = 5
# A pass in portions stands in for this many of those, and one of them follows the last.
SWEEPS_PER_PORTIONED = 3
# A sample that has misled the search is taken anew at most this often.
MAX_RETAKES = 2
# Labels that need not be exact cost this share of the final ones.
ROUGH_SHARE = 0.5
# A step over all rows needs this share of its time, so that one slow portion does not cancel it.
NEARLY = 0.9
# The search after cuts gains next to nothing. At their pace, it takes this many first steps' work.
STEPS_AFTER_CUTS = 8


class Watcher(Protocol):
    """Who follows a fit."""

    def advance(self, share: float) -> None:
        """About this share of the work is done."""

    def round_ended(self, trial: Trial, best: Partition, sse: np.ndarray) -> bool:
        """Returns True to stop the search."""

    def start_over(self) -> None:
        """The rounds so far were on a sample that another one replaces."""


@dataclass
class Solver:
    """A fit of k centers to each problem of `rows`.

    Attributes:
        capacity: The most rows of a problem, over all ranks, that a search has memory for.
        center_dtype: The type that the final centers are rounded to.
    """

    rows: Rows
    k: int
    settings: Settings
    capacity: float
    center_dtype: torch.dtype
    chance: Chance
    clock: Clock
    watcher: Watcher

    def solve(self, centers: Tensor | None) -> Solution:
        given, self.rows = self.rows, samples.unmasked(self.rows, self.k, self.capacity)
        if centers is None and (cut := self._cut_up()):
            goal, centers = cut
            if not self.clock.affords(STEPS_AFTER_CUTS * first_step_work(goal, self.k)):
                return self._unsearched(given, centers)
        else:
            goal = samples.largest(self.rows, self.k, self.settings, self.capacity, self.chance)
        solution, misled = self._fit(goal, centers, given)
        for _ in range(MAX_RETAKES):
            if not (misled and self._affords_retake(goal)):
                break
            centers = solution.labeling.centers
            goal = self._retake(goal, given, solution.labeling)
            del solution  # before the next labels take as much memory
            self.watcher.start_over()
            solution, misled = self._fit(goal, centers, given)
        if self.clock.hurried and "callback" not in solution.stop_reasons:
            return solution._replace(stop_reasons=["max_time"] * given.problems)
        return solution

    def _cut_up(self) -> tuple[Rows, Tensor] | None:
        """In one column, the rows of the last search and the centers to go on from."""
        if cut := cut_up(self.rows, self.k, self.settings.cuts, self.capacity, self.clock):
            self.settings = after_cuts(self.settings)
        return cut

    def _unsearched(self, given: Rows, centers: Tensor) -> Solution:
        run = self._run(given, self._finder(given, reused=False))
        labeling = finish(run, centers, self.center_dtype, self.capacity)
        return Solution(labeling, labeling.sse.copy(), ["max_time"] * given.problems)

    def _fit(self, goal: Rows, centers: Tensor | None, given: Rows) -> tuple[Solution, bool]:
        """Search the `goal` and label the `given` rows. Also whether a sample has misled it."""
        some_masked = self.rows is not given
        if self.settings.narrow:
            unpacked, goal = goal, packed(goal)
            if self.rows is unpacked:
                self.rows = goal
        self.clock.reserve_for_preparing(given if some_masked else self.rows)
        whole = self._finder(goal)
        run, first, misled = self._grow(centers, whole)
        if misled:
            centers = first.pop().centers
            rough = label(self._over(self.rows, centers, whole).finder, centers, exact=False)
            self.clock.charge(ROUGH_SHARE * self.clock.final_work)
            whole = self._finder(self._retake(goal, self.rows, rough))
            del run, rough  # before the next ones take as much memory
            run, first, _ = self._grow(centers, whole)
        rows = run.rows
        centers, initial_sse, sse, stop_reasons = self._search(run, first)
        if rows is not self.rows:
            run = self._over(self.rows, centers, whole)
            if "callback" not in stop_reasons:
                centers = self._sweep(run, centers, rows.total)
        if some_masked:
            run = self._over(given, centers, whole)
        labeling = finish(run, centers, self.center_dtype, self.capacity)
        if rows is not self.rows or self.settings.retries is None:
            # What a sample gained stands for all rows. Without jumps, nothing was gained.
            initial_sse = labeling.sse + (initial_sse - sse)
        solution = Solution(labeling, np.maximum(initial_sse, labeling.sse), stop_reasons)
        may_go_on = rows is not self.rows and "callback" not in stop_reasons
        return solution, may_go_on and retake.misled(rows, self.k, sse, labeling.sse)

    def _affords_retake(self, goal: Rows) -> bool:
        """Drawing it costs about as much as the labels did."""
        self.clock.charge(self.clock.final_work)
        return self.clock.affords(self.clock.final_work + pass_work(goal, self.k))

    def _is_pressed(self, goal: Rows) -> bool:
        """Whether there is time for a second sample now, but not after a whole fit of the first."""
        clock, passes = self.clock, 1 + _sweeps(self.settings)
        planned = budget_work(goal, self.k, self.settings) + passes * clock.final_work
        saves_rows = 2 * retake.size(goal, self.k, clock) < self.rows.total
        return saves_rows and ROUGH_SHARE * clock.final_work < clock.left < 2 * planned

    def _retakes_now(
        self, goal: Rows, sample: Rows, promised: np.ndarray, found: Partition
    ) -> bool:
        """Whether time is short, and more rows have shown that a `sample` misleads."""
        early = self._is_pressed(goal) and retake.misled(sample, self.k, promised, found.sse())
        self.clock.hurried |= early
        return early

    def _retake(self, goal: Rows, rows: Rows, labeling: Labeling) -> Rows:
        """A sample of the labeled `rows`, in place of the `goal`."""
        size = retake.size(goal, self.k, self.clock)
        self.clock.hurried |= size < goal.total
        return retake.sample_by_error(rows, labeling, size, self.chance)

    def _grow(self, centers: Tensor | None, whole: Finder) -> tuple[Run, Handover, bool]:
        """The last search's run and first state, and whether to take a second sample before it."""
        k, settings, goal = self.k, self.settings, whole.rows
        warm = settings.warm and centers is None
        rows, *larger = samples.leading_up_to(whole, k, settings, self.chance) if warm else [goal]
        run = self._run(rows, whole)
        state = [start(run, centers)]
        if 0 < self.clock.left < math.inf:
            self.clock.reserve_for_floats(needed=skips_int8(whole, state[0].centers))
        if rows is not self.rows:
            self.clock.grant_grace()
        self._hurry(run, state[0], goal)

        last = self._run(goal, whole)
        if centers is None and (means := means_of_groups(last)):
            state.clear()  # before the next ones take as much memory
            run = self._run(means, self._finder(means))
            fits = [fitted(run, goal), *rival_fits(run, goal)]
            # It is not `warmed`: a loose group can still need many jumps.
            return last, [best_start(last, fits)], False
        if centers is None and (fits := rival_fits(run, goal)):
            state.clear()
            promised, first = resume(run, fits[0]).sse(), best_start(last, fits)
            last.settings = warmed(self.settings, samples.ample(run.rows, k))
            return last, [first], self._retakes_now(goal, run.rows, promised, first)
        return self._climb(run, state, larger, whole)

    def _climb(
        self, run: Run, state: Handover, larger: list[Rows], whole: Finder
    ) -> tuple[Run, Handover, bool]:
        """The rest of `_grow`: through the `larger` samples, as far as time allows."""
        k, goal = self.k, whole.rows
        for i, wanted in enumerate(larger):
            if samples.affordable(wanted, run.rows, k, self.clock):
                warm_up(state, replace(run, settings=self.settings), larger[i:])
            if not (size := samples.affordable(wanted, run.rows, k, self.clock)):
                break
            smaller, promised = run.rows, state[0].sse()
            run = self._run(samples.part_of(wanted, size, self.chance), whole)
            run.settings = warmed(self.settings, samples.ample(smaller, k))
            centers = state.pop().clusters.tidy_centers()
            state.append(resume(run, centers))
            if self._retakes_now(goal, smaller, promised, state[0]):
                return run, state, True
            if run.rows is not wanted:
                break
        self.clock.hurried |= run.rows is not goal
        return run, state, False

    def _hurry(self, run: Run, first: Partition, goal: Rows) -> None:
        """Now that the clock knows the pace, suit the settings to it."""
        usual = self.settings
        if self.clock.left < budget_work(goal, self.k, usual):
            passes = self.clock.left / pass_work(goal, self.k)
            self.settings = run.settings = in_haste(usual, passes)
            if first.shortlists:
                first.shortlists.renewal = self.settings.renewal
        self.clock.hurried |= self.settings is not usual

    def _finder(self, rows: Rows, reused: bool = True) -> Finder:
        return Finder(rows, self.k, narrow=self.settings.narrow, reused=reused)

    def _run(self, rows: Rows, whole: Finder) -> Run:
        """For the rows of `whole`, or a sample of them."""
        share = rows.total / self.rows.total
        work = budget_work(rows, self.k, self.settings)
        budget = Budget(work, self.clock, lambda done: self.watcher.advance(done * share))
        finder = whole
        if rows is not whole.rows:
            finder = self._finder(rows)
            finder.borrow(whole)
        return Run(rows, self.k, self.settings, finder, self.chance, budget, rows.d**CAUTION_POWER)

    def _over(self, rows: Rows, centers: Tensor, whole: Finder) -> Run:
        """For a few passes over rows that the search has not seen."""
        run = self._run(rows, whole if whole.rows is rows else self._finder(rows, reused=False))
        run.finder.calibrate(centers)
        return run

    def _search(
        self, run: Run, first: Handover
    ) -> tuple[Tensor, np.ndarray, np.ndarray, list[str]]:
        """The centers, the SSE before and after, and the stop reasons."""
        initial_sse = first[0].sse()
        best, stop_reasons = search(first.pop(), run, self.watcher.round_ended)
        if "callback" not in stop_reasons:
            best = polish(best, run)
        sse = best.sse()
        return refilled(best, run, stop_reasons), initial_sse, sse, stop_reasons

    def _sweep(self, run: Run, centers: Tensor, seen: int) -> Tensor:
        """The centers of a sample of `seen` rows, after some steps over all.

        Such a step reads the rows afresh, and so costs about as much as the final labels. A single
        center gets its one step, to the mean, whatever the effort.
        """
        self.clock.turn_to_passes()
        passes = 1 if self.k == 1 else _sweeps(run.settings)
        if passes > 1 and (count := portions_for(run, centers, seen)):
            centers = in_portions(run, centers, count, math.ceil(passes / SWEEPS_PER_PORTIONED))
            passes = 1
        for _ in range(passes):
            if not self.clock.affords(NEARLY * self.clock.final_work):
                break
            centers = sweep(run.finder, centers, exact=False)
            self.clock.charge(self.clock.final_work)
        return centers


def _sweeps(settings: Settings) -> int:
    return int(settings.passes / PASSES_PER_SWEEP)
