"""k-means-u*: jump, settle, and keep the result only if it is better."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkmu._search.jumps import Jumps, choose, jump
from torchkmu._search.lloyd import settle
from torchkmu._search.partition import Partition
from torchkmu._search.run import Run

# A gain of no more than this many units in the last place is rounding, not progress.
ROUNDING = 4
# A round that gains this share of the SSE earns another, whatever the effort.
LEAP = 0.12
# A success is followed by this many times the jumps.
REGROWTH = 1.5


class Trial(NamedTuple):
    """What a round did, from the centers `before`. The arrays have an entry for each problem."""

    before: Tensor
    jumps: Jumps
    sse: np.ndarray
    accepted: np.ndarray
    steps: int


# Hears of each round, with the best partition and its SSE. Returns True to stop the search.
Listener = Callable[[Trial, Partition, np.ndarray], bool]


def search(best: Partition, run: Run, listen: Listener) -> tuple[Partition, list[str]]:
    """The best partition that jumps lead to, and why each problem's search ended.

    The problems of a batch share rounds, but each is judged, rewound and retried on its own.
    """
    settings, sse = run.settings, best.sse()
    if settings.retries is None or run.k == 1:
        return best, ["converged"] * len(sse)
    margin = 1 - ROUNDING * torch.finfo(run.rows.dtype).eps
    counts = np.full(len(sse), _most_jumps(run, 0.0))
    failures = misses = np.zeros_like(counts)  # in a row: of single jumps, and of any round
    stop = "max_time" if run.budget.clock.left <= 0 else ""

    while (active := (failures <= settings.retries) & (sse > 0)).any() and not stop:
        jumps = choose(best, run, counts * active, misses)
        trial = jump(best, run, jumps)
        steps = settle(trial, run, settings.steps)
        trial_sse = trial.sse()
        better = active & (trial_sse < margin * sse)

        record, leap = (
            Trial(best.centers, jumps, trial_sse, better, steps),
            trial_sse / (1 - LEAP) < sse,
        )
        best, sse = trial.where(better, best), np.where(better, trial_sse, sse)  # or the rewind
        del trial  # before the next is made
        failures = np.where(better, 0, failures + (jumps.counts <= 1))
        misses = np.where(better, 0, misses + 1)
        counts = _next_counts(run, record, leap.any())
        run.calibrate(best.centers, sse)
        stop = "callback" if listen(record, best, sse) else run.budget.stop_reason(settings.polish)
        stop = "" if stop == "effort" and leap.any() else stop

    return best, np.where(active, stop, np.where(sse > 0, "retries", "converged")).tolist()


def _next_counts(run: Run, last: Trial, leap: bool) -> np.ndarray:
    """More jumps after a success, half as many after a failure, and fewer as the budget ends."""
    counts = np.ceil(last.jumps.counts * np.where(last.accepted, REGROWTH, 0.5)).astype(int)
    return counts.clip(1, _most_jumps(run, 0.0 if leap else run.budget.share_done))


def _most_jumps(run: Run, share_done: float) -> int:
    ahead = max(1 - share_done / (1 - run.settings.polish), 0)
    return max(1, int(run.settings.bulk * run.k * ahead**run.settings.taper))
