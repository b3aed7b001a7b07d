"""The end of a fit: labels that belong to the centers, and no center unused."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.finder import Finder
from torchkmu._compute.indexing import take
from torchkmu._search.labels import Labeling, label, sweep
from torchkmu._search.partition import Partition
from torchkmu._search.retake import sample_by_error
from torchkmu._search.run import Run
from torchkmu._search.seeding import revive


def refilled(best: Partition, run: Run, stop_reasons: list[str]) -> Tensor:
    """The centers, with new ones for the clusters that a search had no time or effort left to fill.

    Left to `finish`, a single one would cost two more passes over all rows.
    """
    vacant = best.vacant() & np.isin(stop_reasons, ("effort", "max_time"))[:, None]
    centers = best.clusters.tidy_centers()
    return revive(run, centers, vacant, best.near.labels) if vacant.any() else centers


def finish(run: Run, centers: Tensor, dtype: torch.dtype, capacity: float) -> Labeling:
    """Round the centers to `dtype`, and label all rows.

    A center that is left with no row goes to one that has an error, for as long as that lowers
    the SSE or the number of such centers. A Lloyd step follows if there is time. Memory has the
    `capacity` to seed among so many rows of a problem.
    """
    rows, clock, least = run.rows, run.budget.clock, np.full((2, run.rows.problems), np.inf)
    while True:
        centers = rows.team.agree(centers.to(dtype).to(rows.dtype))
        labeling = label(run.finder, centers)
        faults = np.stack([labeling.sse, labeling.unused.sum(1)])
        vacant = labeling.unused & ((labeling.sse > 0) & (faults < least).any(0))[:, None]
        if not vacant.any():
            return labeling
        least = np.minimum(least, faults)
        centers = _revived(run, labeling, vacant, capacity)
        del labeling  # before the next labels take as much memory
        if clock.affords(2 * clock.final_work):
            centers = sweep(run.finder, centers, exact=True)
            clock.charge(2 * clock.final_work)


def _revived(run: Run, labeling: Labeling, vacant: np.ndarray, capacity: float) -> Tensor:
    rows, labels = run.rows, labeling.labels
    if rows.total > capacity:
        some = sample_by_error(rows, labeling, capacity, run.chance)
        labels = take(labels.flatten(), some.index_in(rows))
        run = replace(run, rows=some, finder=Finder(some, run.k, reused=False))
    return revive(run, labeling.centers, vacant, (labels + rows.firsts(run.k)).flatten())
