"""Rewind only the parts of a round that failed, so that bad jumps do not undo good ones.

A row that has changed cluster links its old one to its new one. Linked clusters make a region. That
has the same rows as before the round, so it can be rewound alone, and its gain is exactly known.

A center that has jumped counts as two: one that left a region, and one that arrived in another. So
the best arrivals can be kept together with the cheapest departures, however the jumps paired them.
"""

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.indexing import index_of, take
from torchkmu._compute.team import Team
from torchkmu._search.partition import Partition
from torchkmu._search.run import Run
from torchkmu._search.work import step_work

# With more links than this for each cluster, as in many dimensions, all are in one region.
MAX_LINKS = 2
# Regions are worth keeping if together they gain this share of a cluster's mean error.
MIN_GAIN = 1e-3


def rewind_losers(trial: Partition, best: Partition, sources: Tensor, run: Run) -> None:
    """Put back the regions of the `trial` that were better off before its `sources` jumped."""
    k, m, team = run.k, len(sources), run.rows.team
    if not run.settings.regions or m < 2 or run.rows.problems > 1:
        return
    # The clusters of `best` are named by their labels, and the arrivals from k on.
    names = torch.arange(k + m, device=sources.device)
    names = names[:k].index_copy(0, sources, names[k:])
    regions = _regions(best.near.labels, take(names, trial.near.labels), k + m, team)
    if regions is None:
        return
    run.budget.charge(step_work(run.rows, k, 0))

    errors = torch.stack([best.clusters.errors(), trial.clusters.errors()])
    before, after = team.agree(errors).cpu().double().numpy()
    old, new, left = regions[:k], regions[names.cpu().numpy()], sources.cpu().numpy()
    gains = np.bincount(old, before, k + m) - np.bincount(new, after, k + m)
    surplus = np.bincount(new, minlength=k + m) - np.bincount(old, minlength=k + m)
    keep = _balanced(gains, surplus)
    if gains[~keep].sum() >= 0 or gains[keep].sum() <= MIN_GAIN * before.mean():
        return
    run.groping = bool(gains.sum() < 0 and run.moved)

    order = np.arange(k)  # the arrivals that stay take the labels of the departures that do
    order[_kept_first(left, keep[old])] = _kept_first(left, keep[new])
    trial.rewind(best, *(torch.from_numpy(a).to(sources.device) for a in (keep[old], order)))


def _regions(old: Tensor, new: Tensor, count: int, team: Team) -> np.ndarray | None:
    """The region of each of `count` clusters, by the rows' `old` and `new` ones, or None."""
    movers = index_of(old != new)
    links = (take(old, movers) * count + take(new, movers)).unique()
    if team.most(len(links)) > MAX_LINKS * count:
        return None
    links = np.concatenate(team.collect(links.cpu().numpy()))
    return _connected(np.stack(np.divmod(links, count)), count)


def _connected(links: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` nodes, the lowest that the `links` (2, m) connect it to."""
    lowest = np.arange(count)
    while (links := links[:, links[0] != links[1]]).size:
        np.minimum.at(lowest, links.max(0), links.min(0))
        while ((lower := lowest[lowest]) < lowest).any():
            lowest = lower
        links = lowest[links]
    return lowest


def _balanced(gains: np.ndarray, surplus: np.ndarray) -> np.ndarray:
    """Which regions to keep, so that the `surplus` of centers in some is what others lack.

    At first all departures are kept, and no arrival. Each free center then goes where it gains
    most: to an arrival, or back to where it left. If some fit nowhere, all regions are kept.
    """
    keep = np.where(surplus == 0, gains >= 0, surplus < 0)
    free, uneven = -surplus[keep].sum(), np.flatnonzero(surplus)
    for region in uneven[np.argsort(-gains[uneven] / surplus[uneven], kind="stable")]:
        if abs(surplus[region]) <= free:
            keep[region] ^= True
            free -= abs(surplus[region])
    return keep | (free > 0)


def _kept_first(labels: np.ndarray, kept: np.ndarray) -> np.ndarray:
    return labels[np.argsort(~kept[labels], kind="stable")]
