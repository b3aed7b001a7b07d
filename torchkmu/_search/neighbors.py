"""What a center's nearest neighbor tells about the cost of taking the center away."""

import torch
from torch import Tensor

from torchkmu._compute.indexing import take
from torchkmu._compute.rows import square_norm
from torchkmu._compute.sums import least_by_label
from torchkmu._search.clusters import Clusters
from torchkmu._search.partition import Partition


def neighbors_of(best: Partition) -> Tensor:
    """The runner-up that comes nearest to any of a center's rows, or with no rows the center."""
    near, team, count = best.near, best.rows.team, len(best.centers)
    closest = take(team.min(least_by_label(near.labels, near.second, count)), near.labels)
    runners = near.runners.float().masked_fill_(near.second > closest, torch.inf)
    found = team.min(least_by_label(near.labels, runners, count))
    return found.where(found < count, torch.arange(count, device=found.device)).long()


def merging_costs(clusters: Clusters, neighbors: Tensor) -> Tensor:
    """The rise in SSE if a cluster joined its neighbor, whose center then moved to their mean.

    Infinite if the neighbor is lighter: that one may leave too, or fail to draw the rows.
    """
    gaps = square_norm(clusters.centers.index_select(0, neighbors).sub_(clusters.centers))
    mine, theirs = clusters.mass, clusters.mass.index_select(0, neighbors)
    costs = mine / (mine + theirs) * theirs * gaps
    return costs.where((mine > 0) & (mine <= theirs), torch.inf)


def protected(utilities: Tensor, neighbors: Tensor) -> Tensor:
    """Two close centers both look useless. Keep the neighbor of each center that is less useful."""
    ranks = utilities.argsort(stable=True).argsort().float()
    return utilities.masked_fill(least_by_label(neighbors, ranks, len(ranks)) < ranks, torch.inf)
