"""What a center's neighbors tell about the cost of taking the center away."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkmu._compute.finder import Finder
from torchkmu._compute.indexing import take
from torchkmu._compute.rows import square_norm
from torchkmu._compute.sums import least_by_label
from torchkmu._search.clusters import Clusters
from torchkmu._search.partition import Partition
from torchkmu._search.run import Run
from torchkmu._search.work import search_work

# With this many columns, a cluster of several distinct groups has its center near the middle of the
# data, and so is the runner-up of most rows. Left to steps, it would take in every group that loses
# its center, though two small ones together cost less. So merges are looked for, and carried out.
MANY_COLUMNS = 32
# In the search for a partner, a cluster counts as having at least this share of the mean mass.
LEAST_MASS = 1 / 2


class Exits(NamedTuple):
    """How each center would leave. Shapes (B * k,).

    Attributes:
        costs: The rise in SSE.
        heirs: The neighbor that the cost counts on.
        merges: Whether that one is to move to the mean of both. None if steps see to that.
    """

    costs: Tensor
    heirs: Tensor
    merges: Tensor | None = None

    def merged_with(self, leavers: Tensor, run: Run) -> Tensor:
        """The heirs of those that merge. Any other stands for itself."""
        if self.merges is None:
            return leavers
        return run.rows.team.agree(self.heirs[leavers].where(self.merges[leavers], leavers))


def exits_of(best: Partition, run: Run, errors: Tensor) -> Exits:
    """By the paper's utility, or by a merge if that costs less."""
    utilities, heirs = best.utilities(errors), neighbors_of(best)
    if not run.settings.merging:
        return Exits(utilities, heirs)
    costs = utilities.minimum(merging_costs(best.clusters, heirs))
    if run.rows.d < MANY_COLUMNS:
        return Exits(costs, heirs)
    if run.settings.partners:
        partners = partners_of(best.clusters, run)
        others = merging_costs(best.clusters, partners)
        costs, heirs = costs.minimum(others), partners.where(others < costs, heirs)
    return Exits(costs, heirs, costs < utilities)


def neighbors_of(best: Partition) -> Tensor:
    """The runner-up that comes nearest to any of a center's rows, or with no rows the center."""
    near, team, count = best.near, best.rows.team, len(best.centers)
    closest = take(team.min(least_by_label(near.labels, near.second, count)), near.labels)
    runners = near.runners.float().masked_fill_(near.second > closest, torch.inf)
    found = team.min(least_by_label(near.labels, runners, count))
    return found.where(found < count, torch.arange(count, device=found.device)).long()


def partners_of(clusters: Clusters, run: Run) -> Tensor:
    """The other cluster that each would merge with most cheaply, if it had the mean mass itself."""
    points = run.rows.holding(clusters.centers)
    mass = clusters.mass.view(points.problems, -1)
    mass = (mass / mass.mean(1, keepdim=True)).clamp_(min=LEAST_MASS).flatten().to(points.dtype)
    finder = Finder(points, run.k, narrow=run.settings.narrow, reused=False)
    near = finder.nearest(points.index, clusters.centers, mass / (mass + 1))
    run.budget.charge(search_work(points, run.k))
    return run.rows.team.agree(near.runners.where(near.labels == points.index, near.labels))


def merging_costs(clusters: Clusters, neighbors: Tensor) -> Tensor:
    """The rise in SSE if a cluster joined its neighbor, whose center then moved to their mean.

    Infinite if the neighbor is lighter: that one may leave too, or fail to draw the rows.
    """
    gaps = square_norm(clusters.centers.index_select(0, neighbors).sub_(clusters.centers))
    mine, theirs = clusters.mass, clusters.mass.index_select(0, neighbors)
    costs = mine / (mine + theirs) * theirs * gaps
    return costs.where((mine > 0) & (mine <= theirs), torch.inf)


def protected(utilities: Tensor, exits: Exits) -> Tensor:
    """Two close centers both look useless. Keep the heir of each center that is less useful.

    Nor does a center merge with one that would leave before it.
    """
    ranks = utilities.argsort(stable=True).argsort().float()
    kept = least_by_label(exits.heirs, ranks, len(ranks)) < ranks
    if exits.merges is not None:
        kept |= exits.merges & (take(ranks, exits.heirs) < ranks)
    return utilities.masked_fill(kept, torch.inf)
