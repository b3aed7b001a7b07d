"""k-means-u*: jump, settle, and keep the result only if it is better."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkmu._search.jumps import Jumps, choose, jump
from torchkmu._search.lloyd import settle
from torchkmu._search.pace import Pace
from torchkmu._search.partition import Partition
from torchkmu._search.regions import rewind_losers
from torchkmu._search.run import Run

# A gain of no more than this many units in the last place is rounding, not progress.
ROUNDING = 4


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
    pace, rounding = Pace(run), ROUNDING * torch.finfo(run.rows.dtype).eps
    stop = pace.deadline_reason()

    while (active := (pace.failures <= settings.retries) & (sse > 0)).any() and not stop:
        jumps = choose(best, run, pace.counts * active, pace.failures)
        trial = jump(best, run, jumps)
        outright = _gain(sse, trial.sse(), active)
        steps = settle(trial, run, pace.steps(outright[active]))
        rewind_losers(trial, best, jumps.sources, run)
        gain = _gain(sse, trial_sse := trial.sse(), active)
        better = gain > rounding

        record = Trial(best.centers, jumps, trial_sse, better, steps)
        best, sse = trial.where(better, best), np.where(better, trial_sse, sse)  # or the rewind
        pace.note(jumps.counts, better, gain, outright)
        run.calibrate(best.centers, sse)
        stop = "callback" if listen(record, best, sse) else pace.stop_reason()
        del trial, record  # before the next ones take as much memory

    return best, np.where(active, stop, np.where(sse > 0, "retries", "converged")).tolist()


def _gain(before: np.ndarray, after: np.ndarray, active: np.ndarray) -> np.ndarray:
    """As a share of the SSE."""
    return np.divide(before - after, np.maximum(before, after), where=active, out=0 * before)
