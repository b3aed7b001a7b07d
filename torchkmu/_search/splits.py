"""How to divide a cluster between its center and one that jumps to it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkmu._compute.indexing import index_of, take
from torchkmu._compute.offsets import Offsets
from torchkmu._compute.rows import Rows, square_norm, unit_length
from torchkmu._search import giants
from torchkmu._search.far import set_far_rows_apart
from torchkmu._search.partition import Partition
from torchkmu._search.run import Run
from torchkmu._search.work import sum_work

# The paper's offset, as a share of the cluster's RMS radius.
EPSILON = 0.01
# A principal axis is found from about this many rows of a cluster, in this many power iterations.
SAMPLE_ROWS, ITERATIONS = 64, 2
# A few clusters share this many, or fewer long ones. Their gains are then sure enough to choose a
# single jump by.
SHARED_ROWS, SHARED_VALUES = 8192, 1 << 21


class Splits(NamedTuple):
    """Some for each problem: the clusters' `labels`, the `gains`, and the new centers' `offsets`.

    Shapes (B, m), (B, m) and (B, m, 2, d).
    """

    labels: Tensor
    gains: Tensor
    offsets: Tensor


def random_splits(best: Partition, run: Run, targets: Tensor, errors: Tensor) -> Tensor:
    """The paper's offsets: a small step each way in a random direction. Shape (m, 2, d)."""
    direction = unit_length(run.chance.normal(best.centers[targets]))
    radius = (errors[targets] / best.clusters.mass[targets]).sqrt().nan_to_num(0, 0)
    offset = direction * (EPSILON * radius.to(direction.dtype))[:, None]
    return torch.stack([offset, -offset], 1)


def principal_splits(
    best: Partition, run: Run, targets: Tensor, errors: Tensor
) -> tuple[Tensor, Tensor]:
    """Offsets to the means of the two sides of the principal axis, and the error that they save.

    Shapes (m, 2, d) and (m,). Where some far rows gain more on their own, the split is theirs.
    """
    sample = _sample(best, run, targets, errors)
    offsets, gains = _halves(best, run, sample)
    if run.settings.far:
        usual = take(errors / best.clusters.mass, targets)
        set_far_rows_apart(run, sample, take(best.near.first, sample.index), usual, offsets, gains)
    return offsets, gains


def splitting_work(rows: Rows) -> float:
    """That of the principal splits of a few clusters."""
    return sum_work(rows, (ITERATIONS + 1) * min(_shared_rows(rows), rows.problems * rows.total))


def _shared_rows(rows: Rows) -> float:
    return min(SHARED_ROWS, SHARED_VALUES / rows.d) * rows.problems


def _halves(best: Partition, run: Run, sample: Offsets) -> tuple[Tensor, Tensor]:
    rows, m = run.rows, len(sample.centers)
    offsets, axes = sample.quickest(best.clusters.bags), run.chance.normal(sample.centers)
    for _ in range(ITERATIONS):
        axes = unit_length(rows.team.sum(offsets.pull(axes)))
    sums, masses = offsets.sides(axes)
    masses, (count,) = rows.team.sum_and_counts(masses, rows.dtype, len(sample.index))
    masses = masses.view(m, 2).clamp_(min=torch.finfo(rows.dtype).tiny)
    means = rows.team.sum(sums).view(m, 2, -1) / masses[..., None]
    run.charge(0, (ITERATIONS + 1) * count)
    return means, square_norm(means[:, 0] - means[:, 1]) / masses.reciprocal().sum(1)


def _sample(best: Partition, run: Run, targets: Tensor, errors: Tensor) -> Offsets:
    """Some rows of the targets, weighted to stand for all.

    Half are drawn by weight and half by error, so that a few far rows are not missed. A target
    that repeats gets other rows each time.
    """
    rows, near = run.rows, best.near
    counts = targets.new_zeros(len(errors)).index_add_(0, targets, torch.ones_like(targets))
    size = max(SAMPLE_ROWS, _shared_rows(rows) / len(targets))
    sizes = torch.full_like(errors, size).masked_fill_(counts > 1, max(size, giants.ROWS_PER_JUMP))
    index = index_of((counts > 0).index_select(0, near.labels))
    labels, weights, first = (
        t.index_select(0, index) for t in (near.labels, rows.weights, near.first)
    )
    mass, error, count, half = (
        t.index_select(0, labels) for t in (best.clusters.mass, errors, counts, sizes / 2)
    )
    weights = weights * count
    odds = (weights * (1 / mass + first / error) * half).clamp_(max=1).to(rows.dtype)
    kept = index_of(run.chance.uniform(odds) <= odds)
    index, labels, weights = (t.index_select(0, kept) for t in (index, labels, weights / odds))
    owners = giants.dealt(labels, targets, counts)
    return Offsets(rows, index, weights, best.centers[targets], owners)
