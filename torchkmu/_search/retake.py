"""A second sample, for when the first has missed rows that matter.

A few rows can hold much of the error without being far from the middle of the data: a rare cluster
between large ones, or the tails of each. Only a look at more rows shows that.
"""

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.draw import Chance, sample_by
from torchkmu._compute.rows import Rows
from torchkmu._search import samples
from torchkmu._search.clock import Clock
from torchkmu._search.labels import Labeling
from torchkmu._search.work import pass_work

# All rows have a larger error than a fair sample of them promises: by up to this share by chance,
# and by this over the sample's rows for each center, since the centers were fitted to those.
BY_CHANCE, BY_FITTING = 0.04, 20

# What was missed takes many rounds to find. So a second sample leaves time for this many passes.
PASSES = 30


def misled(sample: Rows, k: int, promised: np.ndarray, found: np.ndarray) -> bool:
    """Whether some problem's SSE on more rows is well above what the sample has `promised`."""
    return bool((found > promised * (1 + BY_CHANCE + BY_FITTING * k / sample.total)).any())


def size(first: Rows, k: int, clock: Clock) -> float:
    """That of the `first` sample, or less before a deadline."""
    affordable = first.total * clock.left / (PASSES * pass_work(first, k))
    return min(first.total, max(affordable, samples.smallest(k)))


def sample_by_error(rows: Rows, labeling: Labeling, size: float, chance: Chance) -> Rows:
    """A third is drawn by error, a third by weight, and a third evenly from each cluster.

    Without the last, a far row that has a center to itself would be lost.
    """
    k, none = labeling.counts.shape[1], labeling.centers.new_zeros(rows.problems, 1)
    masses = (rows.weights_of(block).sum(1, keepdim=True) for block in rows.blocks())
    mass = rows.team.sum(sum(masses, none))
    sse = torch.from_numpy(labeling.sse).to(mass).clamp_(min=torch.finfo(mass.dtype).tiny)[:, None]
    labels, counts = labeling.labels.flatten(), labeling.counts.flatten()

    def odds_of(index: Tensor) -> Tensor:
        own, weights = labels[index] + rows.firsts(k), rows.weights_of(index)
        distances = rows.distances(index.flatten(), labeling.centers, own.flatten())
        errors = weights * distances.view_as(index)
        return errors / sse + weights / mass + weights.sign() / (k * counts[own])

    return sample_by(odds_of, rows, size, chance)
