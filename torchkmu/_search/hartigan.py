"""Hartigan's rule for moving a row, which counts that both centers will follow it.

A row of weight w at a squared distance d from a cluster of mass m adds w d m / (m + w) to the SSE
by joining it, and takes away w d m / (m - w) by leaving it. Lloyd's rule compares d alone, and so
misses moves that pay, most of all where clusters are small and columns many.
"""

import torch
from torch import Tensor

from torchkmu._compute.nearest import Nearest
from torchkmu._search.clusters import Clusters
from torchkmu._search.run import Run

# Two rows that swap clusters at the same time can undo each other's gain, for ever. So only this
# share of the rows get to use the rule at each step.
SHARE = 0.9
# A center can follow one row that joins it, but amid large clusters thousands would take up a small
# one's discount at once. So a cluster counts as having at least this share of the mean mass.
LEAST_MASS = 1 / 8


def joining_scale(clusters: Clusters) -> tuple[Tensor, Tensor]:
    """m / (m + w) for each cluster, with the usual w of its problem, and m. (B * k,) each.

    An empty cluster gets no discount at all.
    """
    rows = clusters.rows
    mass = clusters.mass.to(rows.dtype).view(rows.problems, -1)
    if not rows.weighted:  # a vast mass stands in for none, which saves two launches
        least = LEAST_MASS * rows.total / mass.shape[1]
        mass = torch.threshold(mass, 0, 2.0**60).clamp_(min=least).flatten()
        return mass / (mass + 1), mass
    total = mass.sum(1, keepdim=True)
    usual = total / clusters.count.view_as(mass).sum(1, keepdim=True).to(mass)
    mass = mass.clamp(min=usual.maximum(total * (LEAST_MASS / mass.shape[1])))
    scale = (mass / (mass + usual)).flatten()
    return scale.masked_fill_(clusters.count == 0, 1), mass.flatten()


def decide(
    run: Run, index: Tensor, own: Tensor, near: Nearest, mass: Tensor, heat: float
) -> Nearest:
    """`near` has the costs of joining. Swap its two centers where staying costs more than that.

    `heat` makes staying dearer still, so that rows cross borders and shake the centers loose.
    """
    multiple = mass.index_select(0, own)
    if run.rows.weighted:
        multiple /= run.rows.weights.index_select(0, index)
    # (m + w) / (m - w) is 1 + 2 / (m / w - 1). A cluster's only row is on top of its center.
    extra = (near.first * run.chance.coins(multiple, SHARE * run.vigor)).mul_(near.labels == own)
    stay = near.first.addcdiv(extra, multiple.sub_(1).clamp_(min=1), value=2 * (1 + heat))
    leave = near.second < stay
    labels, runners = near.runners.where(leave, near.labels), near.labels.where(leave, near.runners)
    return Nearest(labels, runners, stay, near.second)
