"""A whole fit, in order: seeding, fits of growing samples, the search, and the final labels."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.draw import Chance, sample
from torchkmu._compute.finder import Finder
from torchkmu._compute.rows import Rows
from torchkmu._compute.shortlists import Shortlists
from torchkmu._search.budget import Budget, Clock, search_work, step_work
from torchkmu._search.labels import Labeling, label, sweep
from torchkmu._search.lloyd import X, polish, settle
from torchkmu._search.loop import Trial, search
from torchkmu._search.partition import Partition
from torchkmu._search.run import Run
from torchkmu._search.seeding import revive, seed
from torchkmu._search.settings import Settings

# Each sample has this many times the rows of the one before. The first has at least this many rows
# for each center, and this many in all.
GROWTH, FIRST_ROWS_PER_CENTER, FIRST_ROWS = 4, 12, 4096
# Before a deadline, a sample is cut so that there is time for this many passes over it.
FEWEST_PASSES = 3
# After a search of a sample, one Lloyd step over all rows is taken for this many passes of budget.
PASSES_PER_SWEEP = 8


class Watcher(Protocol):
    """Who follows a fit."""

    def advance(self, share: float) -> None:
        """About this share of the work is done."""

    def round_ended(self, trial: Trial, best: Partition, sse: np.ndarray) -> bool:
        """Returns True to stop the search."""


class Solution(NamedTuple):
    """The final labeling, and for each problem the SSE before the jumps and why they ended."""

    labeling: Labeling
    initial_sse: np.ndarray
    stop_reasons: list[str]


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

    def solve(self, init: Tensor | None) -> Solution:
        *warm_ups, last = self._samples(warm=self.settings.warm and init is None)
        centers = init
        for rows in warm_ups:
            if centers is None or (rows := self._affordable(rows)) is not None:
                centers = self._warm_up(self._run(rows), centers)
        if warm_ups and (last := self._affordable(last)) is None:
            labeling = self._finish(self._run(self.rows), centers)
            return Solution(labeling, _on_host(labeling.sse), ["max_time"] * self.rows.problems)

        run = self._run(last)
        best = self._start(run, centers)
        initial_sse = best.sse()
        best, stop_reasons = search(best, run, self.watcher.round_ended)
        if "callback" not in stop_reasons:
            best = polish(best, run)
        centers, gain = best.centers, initial_sse - best.sse()
        del best
        if last is not self.rows:
            run = self._run(self.rows, reused=False)
            centers = self._sweep(run, centers, stopped="callback" in stop_reasons)
        labeling = self._finish(run, centers)
        sse = _on_host(labeling.sse)
        if last is not self.rows or run.settings.retries is None:
            initial_sse = sse + gain
        return Solution(labeling, np.maximum(initial_sse, sse), stop_reasons)

    def _samples(self, warm: bool) -> list[Rows]:
        """The rows to fit in turn, each a sample of the next."""
        wanted = max(self.settings.rows_per_center * self.k, FIRST_ROWS * GROWTH**3)
        size = min(self.capacity, wanted if self.rows.total > 2 * wanted else math.inf)
        samples = [sample(self.rows, size, self.chance)]
        while warm and samples[0].total >= X["growth"] * max(X["smallest"] * self.k, FIRST_ROWS):
            samples.insert(0, sample(samples[0], samples[0].total / X["growth"], self.chance))
        return samples

    def _affordable(self, rows: Rows) -> Rows | None:
        """As many of the rows as there is time for, unless that is no more than were just fitted."""
        share = self.clock.left / (FEWEST_PASSES * step_work(rows, self.k))
        return sample(rows, share * rows.total, self.chance) if share * GROWTH > 1.5 else None

    def _run(self, rows: Rows, reused: bool = True) -> Run:
        settings, share = self.settings, rows.total / self.rows.total
        work = settings.passes * search_work(rows, self.k) + settings.allowance
        budget = Budget(work, self.clock, lambda done: self.watcher.advance(done * share))
        finder = Finder(rows, self.k, narrow=settings.narrow, reused=reused)
        return Run(rows, self.k, settings, finder, self.chance, budget)

    def _warm_up(self, run: Run, centers: Tensor | None) -> Tensor:
        run.settings = replace(run.settings, polish=0.0)
        run.budget.work -= run.settings.allowance * (1 - run.rows.total / self.rows.total)
        run.budget.work = max(run.budget.work * X["wpass"], X.get("wmin", 0) * search_work(run.rows, self.k))
        return search(self._start(run, centers), run, lambda *_: False)[0].centers

    def _start(self, run: Run, centers: Tensor | None) -> Partition:
        """The state before the first jump: from given centers, or the best of `n_init` seedings."""
        if centers is not None:
            return _assign(run, centers)
        best = _assign(run, seed(run))
        for _ in range(run.settings.n_init - 1):
            if run.budget.clock.left <= 0:
                break
            done = run.budget.done
            other = _assign(run, seed(run))
            best = other.where(other.sse() < best.sse(), best)
            run.budget.done = done  # more seedings must not mean fewer jumps
        return best

    def _sweep(self, run: Run, centers: Tensor, stopped: bool) -> Tensor:
        run.finder.calibrate(centers)
        work = step_work(run.rows, self.k)
        for _ in range(0 if stopped else int(run.settings.passes / PASSES_PER_SWEEP)):
            if self.clock.left > work:
                centers = sweep(run.finder, centers)
                self.clock.charge(work)
        return centers

    def _finish(self, run: Run, centers: Tensor) -> Labeling:
        """Label all rows. A center that is left with none goes to a row that has an error."""
        run.finder.calibrate(centers)
        sse = np.inf
        while True:
            centers = run.rows.team.agree(centers.to(self.center_dtype).to(run.rows.dtype))
            labeling = label(run.finder, centers)
            before, sse = sse, _on_host(labeling.sse)
            vacant = labeling.unused.cpu().numpy() & ((sse > 0) & (sse < before))[:, None]
            if not vacant.any():
                return labeling
            firsts = self.k * torch.arange(run.rows.problems, device=centers.device)[:, None]
            centers = revive(run, centers, vacant, (labeling.labels + firsts).flatten())
            centers = sweep(run.finder, centers)


def _assign(run: Run, centers: Tensor) -> Partition:
    """Give all rows to centers, and settle."""
    rows, finder = run.rows, run.finder
    finder.calibrate(centers)
    for _ in range(2):
        if run.settings.shortlists and Shortlists.pay(finder, run.k):
            lists, near = Shortlists.of(finder, centers)
        else:
            lists, near = None, finder.nearest(rows.index, centers)
        partition = Partition.of(rows, centers, near)
        partition.shortlists = lists
        run.charge(rows.problems * rows.total, rows.problems * rows.total)
        vacant = (partition.clusters.count == 0).view(rows.problems, -1).cpu().numpy()
        if not vacant.any():
            break
        centers = revive(run, centers, vacant, near.labels)
    settle(partition, run, run.settings.first_steps)
    return partition


def _on_host(values: Tensor) -> np.ndarray:
    return values.cpu().double().numpy()
