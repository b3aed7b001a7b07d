"""Several jumps to one cluster in a round.

Among sparse rows or many distinct groups, one cluster near the middle holds all that no center has
claimed, which can be half of the error. At one split a round, it would need a round for each group.
So such a giant is a candidate several times, each time with a sample of its own.
"""

import torch
from torch import Tensor

from torchkmu._compute.indexing import take
from torchkmu._compute.rows import square_norm
from torchkmu._compute.sums import least_by_label
from torchkmu._search.clusters import Clusters

# For each jump to it, a giant has this many clusters' mean error.
ERRORS_PER_JUMP = 8
# And a sample of this many rows. Among fewer, chance makes a rare group seem worth a center.
ROWS_PER_JUMP = 256


def candidates(clusters: Clusters, promise: Tensor, width: int, most: int) -> Tensor:
    """So many labels for each problem, by `promise` over turn. Each has at `most` so many turns."""
    rows = clusters.rows
    promise, errors, counts = (
        t.view(rows.problems, -1) for t in (promise, clusters.errors(), clusters.count)
    )
    k, shares = errors.shape[1], (errors / errors.mean(1, keepdim=True)).nan_to_num_(0)
    earned = (shares / ERRORS_PER_JUMP).minimum(counts / ROWS_PER_JUMP).clamp_(1, most)
    ends = earned.long().cumsum(1)
    slots = torch.arange(k + k // ERRORS_PER_JUMP, device=rows.device).repeat(rows.problems, 1)
    owners = torch.searchsorted(ends, slots, right=True).clamp_(max=k - 1)
    turns = ends.gather(1, owners) - slots  # below 1 in the slots that are left over
    best = (promise.gather(1, owners) / turns).masked_fill_(turns < 1, -1).topk(width).indices
    return rows.team.agree(owners.gather(1, best) + rows.firsts(k)).flatten()


def credible(labels: Tensor, gains: Tensor, errors: Tensor) -> Tensor:
    """Splits that would together gain more than the whole error have found the same thing.

    A cluster's best split always counts: a few far rows are in only some of its samples.
    """
    order = gains.argsort(descending=True, stable=True)
    labels, within = take(labels, order).sort(stable=True)
    order = take(order, within)
    better = torch.arange(len(labels), device=labels.device) - torch.searchsorted(labels, labels)
    ranked = take(gains, order)
    repeats = (better > 0) & ((better + 1) * ranked > take(errors, labels))
    return gains.index_copy(0, order, ranked.masked_fill_(repeats, 0))


def dealt(labels: Tensor, targets: Tensor, counts: Tensor) -> Tensor:
    """For rows with these labels, places in `targets`, where each label stands `counts` times."""
    starts = counts.cumsum(0) - counts
    turns = torch.arange(len(labels), device=labels.device) % take(counts, labels)
    return take(targets.argsort(stable=True), turns.add_(take(starts, labels)))


def reconciled(targets: Tensor, offsets: Tensor, k: int) -> Tensor:
    """The jumps' `offsets` (m, 2, d), with one place for each target, whose label is below k.

    The first jump to a target splits it. Each later one goes to the farther side of its own split.
    """
    turns = torch.arange(len(targets), device=targets.device)
    first = take(least_by_label(targets, turns.float(), k), targets).long()
    sides = square_norm(offsets).argmax(1).mul_(first != turns)
    return torch.stack([offsets[turns, sides], offsets[first, 1]], 1)
