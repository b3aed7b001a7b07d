"""The jump: the least useful centers go to the clusters of largest error."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.indexing import index_of
from torchkmu._search import giants
from torchkmu._search.neighbors import exits_of, protected
from torchkmu._search.partition import Partition
from torchkmu._search.run import Run
from torchkmu._search.shifts import Plan, or_shift
from torchkmu._search.splits import Splits, principal_splits, random_splits
from torchkmu._search.work import choosing_work

# A principal split has little luck in it, so a retry would repeat the failure. The rankings are
# therefore blurred by this share, and by that much more for each of the last few retries.
BLUR, BLUR_PER_FAILURE, MAX_FAILURES = 0.01, 0.1, 3
# A round that is kept in part is no failure, but its losers would be tried again too. Where only
# steps can tell the winners, the blur is that of this many failures.
GROPING_FAILURES = 1.5
# However few the jumps, splits are tried on this many more clusters.
SPARE_CANDIDATES = 4
# A shift can stand in for a round of up to this many jumps. Among more, it is seldom the better.
FEW_JUMPS = 3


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
    run.budget.charge(choosing_work(rows, run.k))
    failures = failures.clip(GROPING_FAILURES * run.groping, MAX_FAILURES)
    blur = torch.from_numpy((BLUR + BLUR_PER_FAILURE * failures)[:, None])
    wanted = torch.from_numpy(np.arange(m) < counts[:, None]).to(rows.device)
    errors = best.clusters.errors()
    splits = _splits(best, run, errors, m, blur)
    targets, gains, offsets = _best_of(splits, run, m, blur) if run.settings.principal else splits
    exits = exits_of(best, run, errors)
    utilities = _blurred(exits.costs, run, blur)
    staying = utilities[targets].masked_fill(wanted, torch.inf)
    utilities.scatter_reduce_(0, targets.flatten(), staying.flatten(), "amax")
    utility, sources = _top(protected(utilities, exits) if m > 1 else utilities, run, -m)
    hopeful = gains >= run.settings.hope * utility  # the neighbors often make up the rest
    if exits.merges is not None:  # whose cost has counted on that already
        hopeful &= (gains >= utility) | ~exits.merges[sources]
    hopeful[:, 0] = utility[:, 0].isfinite()
    plan = Plan(sources, exits.merged_with(sources, run), targets, offsets, gains - utility)
    chosen = wanted & hopeful
    if run.settings.shifts and m <= FEW_JUMPS and not rows.spherical:
        plan, chosen = or_shift(plan, chosen, best.clusters, splits)
    return _placed(best, plan, chosen, merging=exits.merges is not None)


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


def _splits(best: Partition, run: Run, errors: Tensor, m: int, blur: Tensor) -> Splits:
    """The paper's are of the m clusters of largest error. Principal ones are tried on more."""
    if not run.settings.principal:
        gains, targets = _top(errors, run, m)
        offsets = random_splits(best, run, targets.flatten(), errors)
        return Splits(targets, gains, offsets.unflatten(0, targets.shape))
    width = min(run.k, run.settings.candidates * m + SPARE_CANDIDATES)
    promise = _blurred(_promise(best, errors), run, blur)
    labels = giants.candidates(best.clusters, promise, width, m if run.settings.giants else 1)
    offsets, gains = principal_splits(best, run, labels, errors)
    if m > 1:
        gains = giants.credible(labels, gains, errors)
    return Splits(*(t.unflatten(0, (-1, width)) for t in (labels, gains, offsets)))


def _best_of(splits: Splits, run: Run, m: int, blur: Tensor) -> Splits:
    labels, gains, offsets = (t.flatten(0, 1) for t in splits)
    gains, picks = _top(_blurred(gains, run, blur), run, m)
    return Splits(labels[picks], gains, offsets[picks])


def _placed(best: Partition, plan: Plan, chosen: Tensor, *, merging: bool) -> Jumps:
    """The `chosen` ones (B, m) of the plan, with the places that they go to."""
    rows = best.rows
    table = rows.team.agree(chosen.byte()).cpu().numpy()
    made = torch.from_numpy(np.flatnonzero(table)).to(rows.device)
    sources, heirs, targets, offsets, _ = (t.flatten(0, 1)[made] for t in plan)
    if table.shape[1] > 1:
        offsets = giants.reconciled(targets, offsets, len(best.centers))
    places = rows.team.agree((best.centers[targets] + offsets.transpose(0, 1)).flatten(0, 1))
    return Jumps(sources, targets, places, table.sum(1, int), heirs if merging else None)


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
