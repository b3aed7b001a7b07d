"""k-means-u*: jump, settle, and keep the result only if it is better."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkmu._search.jumps import Jumps, choose, jump
from torchkmu._search.lloyd import X, settle
from torchkmu._search.partition import Partition
from torchkmu._search.run import Run


class Trial(NamedTuple):
    """What a round did. The arrays have an entry for each problem."""

    before: Tensor
    jumps: Jumps
    sse: np.ndarray
    accepted: np.ndarray
    steps: int


# Hears of each round, with the best partition and its SSE. Returns True to stop the search.
Listener = Callable[[Trial, Partition, np.ndarray], bool]


def search(best: Partition, run: Run, listen: Listener) -> tuple[Partition, list[str]]:
    """The best partition that jumps lead to, and why each problem's search ended."""
    settings, sse = run.settings, best.sse()
    if settings.retries is None or run.k == 1:
        return best, ["converged"] * len(sse)
    rounding = 4 * torch.finfo(run.rows.dtype).eps
    counts = np.full(len(sse), max(1, int(settings.bulk * run.k)))
    failures = np.zeros_like(counts)
    stop, misses = "max_time" if run.budget.clock.left <= 0 else None, failures
    while (active := (failures <= settings.retries) & (sse > 0)).any() and not stop:
        jumps = choose(best, run, counts * active, misses)
        trial = jump(best, run, jumps)
        steps = settle(trial, run, settings.steps)
        trial_sse = trial.sse()
        run.calibrate(trial.centers, trial_sse)
        better = active & (trial_sse < sse * (1 - rounding))
        if X["trace"] or X.get("rounds"):
            print(f"n={run.rows.n} round jumps={len(jumps.sources)}/{counts[0]} steps={steps} {trial_sse[0]:.6g} {better[0]} t={run.budget.clock.elapsed:.3f}")
        record = Trial(best.centers, jumps, trial_sse, better, steps)
        best, sse = trial.where(better, best), np.where(better, trial_sse, sse)  # or the rewind
        failures = np.where(better, 0, failures + (counts == 1))
        counts = np.where(better, np.minimum(np.ceil(counts * X.get("grow", 1)).astype(int), max(1, int(settings.bulk * run.k))), (counts + 1) // 2)
        misses = np.where(better, 0, misses + 1)
        if listen(record, best, sse):
            stop = "callback"
        elif run.budget.spent(settings.polish):
            stop = "max_time" if run.budget.hurried else "effort"
    ends = np.where(active, stop or "", np.where(sse > 0, "retries", "converged"))
    return best, ends.tolist()
