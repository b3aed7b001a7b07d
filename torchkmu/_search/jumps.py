"""The jump: the least useful centers go to the clusters of largest error."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.indexing import index_of
from torchkmu._search import giants
from torchkmu._search.budget import ROUND_STEPS, step_work
from torchkmu._search.neighbors import exits_of, protected
from torchkmu._search.partition import Partition
from torchkmu._search.run import Run
from torchkmu._search.splits import principal_splits, random_splits

# A principal split has little luck in it, so a retry would repeat the failure. The rankings are
# therefore blurred by this share, and by that much more for each of the last few retries.
BLUR, BLUR_PER_FAILURE, MAX_FAILURES = 0.01, 0.1, 3
# However few the jumps, splits are tried on this many more clusters.
SPARE_CANDIDATES = 4


class Jumps(NamedTuple):
    """The m jumps of a round, problem by problem.

    Attributes:
        sources: (m,). The labels of the centers that leave, the least useful first.
        targets: (m,). The labels of those that they join. A giant's can repeat.
        places: (2 * m, d). Where the sources go, and then the targets.
        counts: (B,). How many each problem makes.
        heirs: (m,), if given. The labels of those that the sources merge with, or else their own.
    """

    sources: Tensor
    targets: Tensor
    places: Tensor
    counts: np.ndarray
    heirs: Tensor | None


def choose(best: Partition, run: Run, counts: np.ndarray, failures: np.ndarray) -> Jumps:
    """Up to `counts[b]` jumps in problem b, whose last `failures[b]` single ones have failed."""
    rows, m = run.rows, int(counts.max())
    run.budget.charge(ROUND_STEPS * step_work(rows, run.k, 0))
    blur = torch.from_numpy((BLUR + BLUR_PER_FAILURE * failures.clip(max=MAX_FAILURES))[:, None])
    wanted = torch.from_numpy(np.arange(m) < counts[:, None]).to(rows.device)
    errors = best.clusters.errors()
    targets, gains, offsets = _largest_errors(best, run, errors, m, blur)
    exits = exits_of(best, run, errors)
    utilities = _blurred(exits.costs, run, blur)
    staying = utilities[targets].masked_fill(wanted, torch.inf)
    utilities.scatter_reduce_(0, targets.flatten(), staying.flatten(), "amax")
    utility, sources = _top(protected(utilities, exits) if m > 1 else utilities, run, -m)
    hopeful = gains >= run.settings.hope * utility  # the neighbors often make up the rest
    if exits.merges is not None:  # whose cost has counted on that already
        hopeful &= (gains >= utility) | ~exits.merges[sources]
    hopeful[:, 0] = utility[:, 0].isfinite()
    chosen = rows.team.agree((wanted & hopeful).byte()).cpu().numpy()
    made = torch.from_numpy(np.flatnonzero(chosen)).to(rows.device)
    sources, targets = sources.flatten()[made], targets.flatten()[made]
    offsets = offsets.flatten(0, 1)[made]
    if m > 1:
        offsets = giants.reconciled(targets, offsets, len(errors))
    places = rows.team.agree((best.centers[targets] + offsets.transpose(0, 1)).flatten(0, 1))
    return Jumps(sources, targets, places, chosen.sum(1, int), exits.merged_with(sources, run))


def jump(best: Partition, run: Run, jumps: Jumps) -> Partition:
    """A copy of the partition with the jumps made, and their clusters' rows given out anew."""
    trial, moved = best.copy(), torch.cat([jumps.sources, jumps.targets])
    newcomers, hosts = jumps.sources, jumps.targets
    if jumps.heirs is not None:
        trial.clusters.lean(jumps.heirs, jumps.sources)
        newcomers, hosts = torch.cat([jumps.heirs, jumps.sources]), moved
    trial.clusters.restart(moved, jumps.places)
    if trial.shortlists:
        trial.shortlists.introduce(newcomers, hosts, trial.centers)
    emptied = moved.new_zeros(len(trial.centers), dtype=torch.bool).index_fill_(0, moved, True)
    index = index_of(emptied.index_select(0, trial.near.labels))
    near = (trial.shortlists or run.finder).nearest(index, trial.centers)
    trial.remember(index, near)
    trial.clusters.add(index, near.labels[None])
    (count,) = trial.clusters.recenter(len(index))
    run.charge(count, count, run.search_cost)
    return trial


def _largest_errors(
    best: Partition, run: Run, errors: Tensor, m: int, blur: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each problem's m targets, the most that each may gain, and its new centers' offsets.

    Shapes (B, m), (B, m) and (B, m, 2, d).
    """
    if not run.settings.principal:
        gains, targets = _top(errors, run, m)
        offsets = random_splits(best, run, targets.flatten(), errors)
        return targets, gains, offsets.unflatten(0, targets.shape)
    width = min(run.k, run.settings.candidates * m + SPARE_CANDIDATES)
    promise = _blurred(_promise(best, errors), run, blur)
    candidates = giants.candidates(best.clusters, promise, width, m if run.settings.giants else 1)
    offsets, gains = principal_splits(best, run, candidates, errors)
    gains, picks = _top(_blurred(giants.credible(candidates, gains, errors), run, blur), run, m)
    return candidates[picks], gains, offsets[picks]


def _promise(best: Partition, errors: Tensor) -> Tensor:
    """The error, weighted up where it is large for the mass: that may be two small clusters."""
    errors, mass = (t.view(best.rows.problems, -1) for t in (errors, best.clusters.mass))
    radius = (errors / errors.sum(1, keepdim=True)) / (mass / mass.sum(1, keepdim=True))
    return (errors * (1 + radius.nan_to_num_(0, 0, 0))).flatten()


def _top(values: Tensor, run: Run, m: int) -> tuple[Tensor, Tensor]:
    """The m largest values of each problem, or the -m least, and their flat index. (B, |m|)."""
    table = values.view(run.rows.problems, -1)
    found, columns = table.topk(abs(m), largest=m > 0)
    return found, run.rows.team.agree(columns + run.rows.firsts(table.shape[1]))


def _blurred(values: Tensor, run: Run, blur: Tensor) -> Tensor:
    if not run.settings.principal:
        return values
    noise = run.chance.normal(values.view(run.rows.problems, -1))
    return values * noise.mul_(blur.to(noise)).exp_().flatten()
