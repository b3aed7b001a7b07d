"""How to divide a cluster between its center and one that jumps to it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkmu._compute.rows import square_norm, unit_length
from torchkmu._compute.sums import add_by_label
from torchkmu._search.lloyd import X
from torchkmu._search.partition import Partition
from torchkmu._search.run import Run

# The paper's offset, as a share of the cluster's RMS radius.
EPSILON = 0.01


class Splits(NamedTuple):
    """For each of m clusters: the offsets (m, 2, d) of two centers from its own, and a merit (m,)."""

    offsets: Tensor
    merit: Tensor


def random_splits(partition: Partition, run: Run, targets: Tensor, errors: Tensor) -> Splits:
    """The paper's: a small step each way in a random direction. The merit is the error."""
    direction = unit_length(run.chance.normal(partition.centers[targets]))
    radius = (errors[targets] / partition.clusters.mass[targets]).sqrt().nan_to_num(0, 0)
    offset = direction * (EPSILON * radius.to(direction.dtype))[:, None]
    return Splits(torch.stack([offset, -offset], 1), errors[targets])


def principal_splits(partition: Partition, run: Run, targets: Tensor, errors: Tensor) -> Splits:
    """The means of the two sides of the principal axis. The merit is the error that this saves."""
    rows, m = run.rows, len(targets)
    index, slots, weights = _sample(partition, run, targets, errors)
    centers = partition.centers[targets]
    axes = run.chance.normal(centers)
    for _ in range(X["iters"]):
        pull = torch.zeros_like(axes)
        for part, x in rows.tiles(index, 2 * rows.d):
            x -= centers.index_select(0, slots[part])
            along = torch.linalg.vecdot(x, axes.index_select(0, slots[part]))
            add_by_label(pull, slots[part], x.mul_((along * weights[part])[:, None]), rows.hardware)
        axes = unit_length(rows.team.sum(pull))
    sums, masses = axes.new_zeros(2 * m, rows.d), axes.new_zeros(2 * m)
    for part, x in rows.tiles(index, 2 * rows.d):
        x -= centers.index_select(0, slots[part])
        sides = 2 * slots[part] + (torch.linalg.vecdot(x, axes.index_select(0, slots[part])) > 0)
        add_by_label(sums, sides, x.mul_(weights[part, None]), rows.hardware)
        add_by_label(masses, sides, weights[part], rows.hardware)
    masses = rows.team.sum(masses).view(m, 2).clamp_(min=torch.finfo(rows.dtype).tiny)
    means = rows.team.sum(sums).view(m, 2, -1) / masses[..., None]
    merit = square_norm(means[:, 0] - means[:, 1]) / masses.reciprocal().sum(1)
    return Splits(means, merit.to(errors.dtype))


def _sample(
    partition: Partition, run: Run, targets: Tensor, errors: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Some rows of each target: their index, their target's place, and weights that stand for all.

    Half are drawn by weight and half by error, so that a few far rows are not missed.
    """
    rows, near, mass = run.rows, partition.near, partition.clusters.mass
    places = torch.full_like(errors, -1, dtype=torch.int64)
    places[targets] = torch.arange(len(targets), device=rows.device)
    index = (places.index_select(0, near.labels) >= 0).nonzero()[:, 0]
    labels, weights = near.labels.index_select(0, index), rows.weights.index_select(0, index)
    shares = weights * (1 / mass[labels] + near.first.index_select(0, index) / errors[labels])
    odds = (shares * (X["srows"] / 2)).clamp_(max=1).to(rows.dtype)
    kept = (run.chance.uniform(odds) <= odds).nonzero()[:, 0]
    return index[kept], places[labels[kept]], (weights / odds)[kept]
