"""Hartigan's rule for moving a row, which counts that both centers will follow it.

A row of weight w at a squared distance d from a cluster of mass m adds w d m / (m + w) to the SSE
by joining it, and takes away w d m / (m - w) by leaving it. Lloyd's rule compares d alone, and so
misses moves that pay, most of all where clusters are small and columns many.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.nearest import Nearest
from torchkmu._compute.sums import least_by_label
from torchkmu._search.clusters import Clusters
from torchkmu._search.run import Run

# Two rows that swap clusters at the same time can undo each other's gain, for ever. So only this
# share of the rows get to use the rule at each step.
SHARE = 0.9
# A center can follow one row that joins it, but amid large clusters thousands would take up a small
# one's discount at once. So a cluster counts as having at least this share of the mean mass.
LEAST_MASS = 1 / 8
# The heat suits a cluster of the mean mass. It would melt a small one, which so counts as having at
# least this share of that.
HEATED_MASS = 1 / 2
# A very heavy row is on top of its center, and a larger multiple of that distance is only noise.
MAX_SURCHARGE = 2
# In a cluster of up to this many rows, one move changes what all others would gain: both rows of a
# pair gain by leaving it, but not together. So they take turns, if any mean size is below that.
TINY_SIZE, TURNS_BELOW_SIZE = 4, 12
# Under the cosine metric, the discounts are evened out if any problem's mean size is below this.
EVENED_BELOW_SIZE = 64


class Prices(NamedTuple):
    """What a search and the rule need of the clusters.

    Attributes:
        scale: (B * k,). m / (m + w) for the usual w. An empty cluster gets no discount at all.
        mass: (B * k,). m.
        size: (B * k,). How many rows each has.
        usual: (B * k,). The usual w of each one's problem, if the rows have weights.
    """

    scale: Tensor
    mass: Tensor
    size: Tensor
    usual: Tensor | None = None


def prices_of(
    clusters: Clusters, most: Tensor | None = None, uncrowded: np.ndarray | float = 1.0
) -> Prices:
    """The usual weight is the mean one, but at `most` that (B, 1). A crowd adds no least mass."""
    rows, least_share = clusters.rows, LEAST_MASS * float(np.max(uncrowded))
    mass = clusters.mass.view(rows.problems, -1)
    if rows.spherical and np.min(uncrowded) * rows.total < EVENED_BELOW_SIZE * mass.shape[1]:
        mass = _evened(mass, clusters.errors().view_as(mass))
    mass = mass.to(rows.dtype)
    if not rows.weighted:  # a vast mass stands in for none, which saves two launches
        least = least_share * rows.total / mass.shape[1]
        mass = torch.threshold(mass, 0, 2.0**60).clamp_(min=least).flatten()
        return Prices(mass / (mass + 1), mass, clusters.count)
    count = clusters.count.view_as(mass).sum(1, keepdim=True).to(mass)
    usual = mass.sum(1, keepdim=True) / count
    usual = usual if most is None else usual.fmin(most)
    mass = mass.clamp(min=count.mul_(least_share / mass.shape[1]).clamp_(min=1) * usual)
    scale = (mass / (mass + usual)).flatten().masked_fill_(clusters.count == 0, 1)
    return Prices(scale, mass.flatten(), clusters.count, usual.expand_as(mass).flatten())


def decide(
    run: Run, index: Tensor, own: Tensor, near: Nearest, prices: Prices, heat: float
) -> Nearest:
    """`near` has the costs of joining. Swap its two centers where staying costs more than that.

    `heat` makes staying dearer still, so that rows cross borders and shake the centers loose.
    """
    mass = prices.mass.index_select(0, own)
    fellows = max(HEATED_MASS * run.sizes.max() - 1, 1)  # the fewest, for the heat
    extra = (near.first * run.chance.coins(mass, SHARE * run.vigor)).mul_(near.labels == own)
    if prices.usual is None:
        # (m + 1) / (m - 1) is 1 + 2 / (m - 1). A cluster's only row is on top of its center.
        stay = near.first.addcdiv(extra, mass.sub_(1).clamp_(min=1), value=2)
        stay.addcdiv_(extra, mass.clamp_(min=fellows), value=2 * heat)
    else:
        weights, usual = run.rows.weights.index_select(0, index), prices.usual.index_select(0, own)
        other = prices.mass.index_select(0, near.runners)
        surcharge = _surcharge(weights, usual, mass, other)
        light = weights.minimum(usual)  # a heavy row's move shakes the centers more as it is
        rest = mass.sub_(light).clamp_(min=usual.mul_(fellows))
        stay = near.first.addcmul(extra, surcharge.addcdiv_(light, rest, value=2 * heat))
    leave = near.second < stay
    if run.uncrowded.min() * run.rows.total < TURNS_BELOW_SIZE * run.k:
        leave &= _first_in_line(run, near, near.second - stay, prices.size)
    labels, runners = near.runners.where(leave, near.labels), near.labels.where(leave, near.runners)
    return Nearest(labels, runners, stay, near.second)


def _evened(mass: Tensor, errors: Tensor) -> Tensor:
    """Nearer to the mean mass, the more that rows point away from their unit centers.

    Noise lengthens a small cluster's mean, which keeps rows away as much as its discount draws
    them. A unit center has lost that length, so they would all come at once. Rows count by their
    error, since copies of one row would make all seem to point right at their centers.
    """
    shares = errors / errors.sum(1, keepdim=True)
    usual_error = (errors / mass).clamp_(0, 2).mul_(shares).nansum(1, keepdim=True)
    mean, away = errors.mean(1, keepdim=True) / usual_error, usual_error / 2  # 1 less the cosine
    return mass.clamp(min=0).pow_((1 - away).clamp_(min=0)).mul_(mean.pow_(away))


def _first_in_line(run: Run, near: Nearest, losses: Tensor, size: Tensor) -> Tensor:
    """Of the rows that would leave a tiny cluster, or join it, only that of the least loss."""
    ends = torch.stack([near.labels, near.runners])
    least = torch.stack([least_by_label(labels, losses, len(size)) for labels in ends])
    bars = run.rows.team.min(least).masked_fill_(size > TINY_SIZE, torch.inf)
    return (losses <= bars.gather(1, ends)).all(0)


def _surcharge(weight: Tensor, usual: Tensor, mass: Tensor, other: Tensor) -> Tensor:
    """The share by which staying is dearer than a search for the `usual` weight has found."""
    leaving = (mass + usual).div_((mass - weight).clamp_(min=weight))
    ratio = leaving.mul_(other + weight).div_(other.add_(usual))
    return ratio.sub_(1).clamp_(0, MAX_SURCHARGE)
