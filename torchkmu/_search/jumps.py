"""The jump: the least useful centers go to the clusters of largest error."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkmu._search.budget import step_work
from torchkmu._search.lloyd import X
from torchkmu._search.partition import Partition
from torchkmu._search.run import Run
from torchkmu._search.splits import principal_splits, random_splits


class Jumps(NamedTuple):
    """Labels of the centers that leave and of those they join, (m,), and new places (2 * m, d)."""

    sources: Tensor
    targets: Tensor
    places: Tensor


def choose(partition: Partition, run: Run, counts: np.ndarray, noise: np.ndarray) -> Jumps:
    """Up to `counts[b]` jumps in problem b."""
    rows, k, m = run.rows, run.k, int(counts.max())
    firsts = k * torch.arange(rows.problems, device=rows.device)[:, None]
    errors = rows.team.agree(partition.clusters.errors())
    split = principal_splits if run.settings.principal else random_splits

    def shaken(values: Tensor) -> Tensor:
        if not run.settings.principal:
            return values
        spread = torch.from_numpy(noise[:, None]).to(values)
        return values * (run.chance.normal(values) * spread).exp()

    width = min(k, X["cand"] * m + 2) if run.settings.principal else m
    candidates = shaken(errors.view(-1, k)).topk(width).indices + firsts
    splits = split(partition, run, candidates.flatten(), errors)
    merits = errors[candidates] if X["byerr"] else splits.merit.view(-1, width)
    merit, picks = rows.team.agree(shaken(merits)).topk(m)
    targets = candidates.gather(1, picks)
    offsets = splits.offsets.view(-1, width, 2, rows.d).take_along_dim(picks[..., None, None], 1)

    wanted = torch.from_numpy(np.arange(m) < counts[:, None]).to(rows.device)
    utilities = rows.team.agree(shaken(partition.utilities().view(-1, k))).flatten()
    utilities[targets] = utilities[targets].masked_fill(wanted, torch.inf)
    if m > 1:
        utilities = _protect_neighbors(partition, run, utilities)
    utility, sources = utilities.view(-1, k).topk(m, largest=False)
    worth = merit > X["alpha"] * utility
    worth[:, 0] = True
    live = (wanted & worth & utility.isfinite()).flatten().nonzero()[:, 0]
    sources, targets = (sources + firsts).flatten()[live], targets.flatten()[live]
    places = partition.centers[targets] + offsets.flatten(0, 1)[live].transpose(0, 1)
    run.budget.charge(2 * step_work(rows, k, 0))
    return Jumps(sources, targets, rows.team.agree(places.flatten(0, 1)))


def _protect_neighbors(partition: Partition, run: Run, utilities: Tensor) -> Tensor:
    """Two close centers both look useless. Keep the neighbor of each center that is less useful."""
    near, count = partition.near, len(utilities)
    # The neighbor is the runner-up of the row that is nearest to having it as its center.
    keys = (near.second.float().view(torch.int32).long() << 32) | near.runners
    nobody = torch.iinfo(torch.int64).max
    least = keys.new_full((count,), nobody).scatter_reduce_(0, near.labels, keys, "amin")
    neighbors = (run.rows.team.min(least) & 0xFFFFFFFF).clamp_(max=count)
    ranks = utilities.argsort(stable=True).argsort()
    rivals = ranks.new_full((count + 1,), count).scatter_reduce_(0, neighbors, ranks, "amin")
    return utilities.masked_fill(rivals[:-1] < ranks, torch.inf)


def jump(best: Partition, run: Run, jumps: Jumps) -> Partition:
    """A copy of the partition with the jumps made, and their clusters' rows given out anew."""
    trial = best.copy()
    clusters, near = trial.clusters, trial.near
    moved = torch.cat([jumps.sources, jumps.targets])
    clusters.centers = clusters.centers.index_copy(0, moved, jumps.places)
    clusters.anchors = clusters.anchors.index_copy(0, moved, jumps.places)
    clusters.local.index_fill_(0, moved, 0)
    lost = torch.zeros_like(trial.shift, dtype=torch.bool).index_fill_(0, moved, True)
    index = lost.index_select(0, near.labels).nonzero()[:, 0]
    found = run.finder.nearest(index, clusters.centers)
    clusters.add(index, found.labels[None])
    trial.drift.masked_fill_(lost.index_select(0, near.runners), torch.inf).index_fill_(0, index, 0)
    near.put(index, found)
    before = trial.shift
    trial.recenter()
    trial.shift = (trial.shift + before).masked_fill(lost, torch.inf if not run.settings.lazy else 0) + trial.shift * lost
    run.budget.charge(step_work(run.rows, run.k, run.rows.team.counts(len(index))[0]))
    return trial
