"""A short jump: a center takes over one side of a neighbor's split, and keeps its own rows.

With more distinct groups than centers, a group can be better off in another cluster although each
of its rows is nearest to its own. This is Hartigan's rule for such a group. It needs centers that
are means, which unit ones are not.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkmu._compute.nearest import DIRECTLY
from torchkmu._search.clusters import Clusters
from torchkmu._search.splits import Splits


class Plan(NamedTuple):
    """Up to m jumps for each problem. The `offsets` are (B, m, 2, d), and the rest (B, m).

    Attributes:
        sources: The labels of the centers that jump.
        heirs: Of those that they merge with, or else their own.
        targets: Of those whose clusters they split.
        offsets: From a target, to where the source goes and to where the target does.
        gains: What each is expected to gain in all.
    """

    sources: Tensor
    heirs: Tensor
    targets: Tensor
    offsets: Tensor
    gains: Tensor


def or_shift(plan: Plan, chosen: Tensor, clusters: Clusters, splits: Splits) -> tuple[Plan, Tensor]:
    """A problem's best shift takes the place of its `chosen` jumps if it gains more than all."""
    shift = _best_shift(clusters, splits)
    expected = plan.gains.where(chosen & (plan.gains > 0), 0).sum(1, keepdim=True)
    wins = clusters.rows.team.agree((shift.gains > expected).byte()).bool()
    fields = (
        new.where(wins.view(-1, *[1] * (old.ndim - 1)), old)
        for new, old in zip(shift, plan, strict=True)
    )
    return Plan(*fields), torch.cat([chosen[:, :1], chosen[:, 1:] & ~wins], 1)


def _best_shift(clusters: Clusters, splits: Splits) -> Plan:
    """Of any side of any split, to any other cluster. The tables are (B, split, side, k)."""
    rows = clusters.rows
    centers = clusters.centers.view(rows.problems, -1, rows.d)
    k, mass = centers.shape[1], clusters.mass.to(rows.dtype)
    sides = clusters.centers[splits.labels][:, :, None] + splits.offsets
    mine = _masses(splits, mass[splits.labels])[..., None]
    gaps = torch.cdist(sides.flatten(1, 2), centers, compute_mode=DIRECTLY).square_()
    costs = gaps.view(*sides.shape[:3], k).div_(1 / mine + 1 / mass.view(-1, 1, 1, k))
    gains = costs.neg_().add_(splits.gains[..., None, None])
    own = (splits.labels % k)[..., None, None].expand_as(mine)
    gain, best = gains.scatter_(3, own, 0).nan_to_num_(0).flatten(1).max(1, keepdim=True)

    best = rows.team.agree(best)
    problem, split, side, other = rows.firsts(1), best // (2 * k), best // k % 2, best % k
    sources, targets = other + rows.firsts(k), splits.labels[problem, split]
    share = (moving := mine[problem, split, side]) / (moving + mass[sources][..., None])
    joint = centers[problem, other].lerp(sides[problem, split, side], share)
    offsets = [joint - clusters.centers[targets], splits.offsets[problem, split, 1 - side]]
    return Plan(sources, sources, targets, torch.stack(offsets, 2), gain)


def _masses(splits: Splits, whole: Tensor) -> Tensor:
    """Of the two sides, which balance about the center and so follow from the gain."""
    lengths = torch.linalg.vector_norm(splits.offsets, dim=3)
    first = (splits.gains / (lengths[..., 0] * lengths.sum(2))).minimum(whole)
    return torch.stack([first, whole - first], 2)
