"""Lloyd's algorithm: rows move to their nearest centers, and centers to the means of their rows."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import takewhile

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.indexing import index_of
from torchkmu._compute.nearest import Nearest
from torchkmu._search import hartigan
from torchkmu._search.partition import Partition
from torchkmu._search.run import Run
from torchkmu._search.settings import MAX_STEPS
from torchkmu._search.skew import weight_of_errors
from torchkmu._search.stale import stale_rows
from torchkmu._search.stampede import calm
from torchkmu._search.work import SPARE_WORK

# The means of small clusters jitter more than they travel. With this many rows a center, only half
# the momentum is used.
HALF_MOMENTUM_ROWS = 30
# Hartigan's rule matters less to larger clusters, so steps cool down from a heat that grows with
# the root of their size. It is the settings' heat at this many rows a center.
UNIT_HEAT_ROWS = 7
# The polish has this share of a round's heat, since more would melt what the rounds have chosen.
# Its last share has none.
POLISH_HEAT, COLD_SHARE = 0.6, 0.15
# Where there are no clusters to find, centers glide for many steps. Rows still flow if a step
# takes this share of them to a nearer center, or this share of smooth ones.
FLOW_SHARE, SMOOTH_FLOW_SHARE = 0.05, 0.02
# Rows that the finder blurs never rest. So after this many steps its precision is checked, and
# plain steps end if they have gained nothing.
CHECKED_STEPS = 16


def settle(partition: Partition, run: Run, steps: int) -> int:
    """Step in place until the rows rest, or `steps` times. Returns how many steps it took.

    If the budget ends with rows still flowing, the settings' `flow_steps` follow. That is once in a
    run, however many more rounds it earns.
    """

    def heats() -> Iterator[float]:
        yield from _falling(run, steps)
        more = 0 if run.flowed else run.settings.flow_steps
        if more and run.budget.spent(run.settings.polish) and _flowing(partition, run):
            run.flowed = True
            yield from _falling(run, more)

    return _steps(partition, run, heats())


def polish(best: Partition, run: Run) -> Partition:
    """Spend what is left of the budget on steps that cool down, and keep them if they gain.

    Plain steps then bring the rows to rest, as far as the rounds have not overdrawn the spare work.
    """
    if not run.settings.polish:
        return best
    if not run.budget.spent():
        trial = best.copy()
        _spend(trial, run, _cooling(run))
        best = trial.where(trial.sse() < best.sse(), best)
    plain = replace(run, settings=replace(run.settings, hartigan=False, momentum=0.0), caution=1.0)
    run.budget.work += SPARE_WORK
    _spend(best, plain, [0.0] * MAX_STEPS)
    return best


def step(partition: Partition, run: Run, aims: Tensor, heat: float) -> int:
    """One step in place, in which rows look for the centers at `aims`. Returns how many moved."""
    index = stale_rows(partition, run)
    everyone = index is run.rows.index
    own = partition.near.labels if everyone else partition.near.labels.index_select(0, index)
    if run.settings.hartigan:
        clusters = partition.clusters
        most = weight_of_errors(run.rows, partition.near, clusters.mass) if run.skewed else None
        prices = hartigan.prices_of(clusters, most, run.uncrowded)
        near = _nearest(partition, run, index, aims, prices.scale)
        near = hartigan.decide(run, index, own, near, prices, heat)
    else:
        near = _nearest(partition, run, index, aims, None)
    movers = index_of(near.labels != own)
    moves = torch.stack([near.labels, own]).index_select(1, movers)
    movers = movers if everyone else index.index_select(0, movers)
    partition.clusters.add(movers, moves)
    partition.remember(index, near)

    searched, moved = partition.clusters.recenter(len(index), len(movers))
    cost = run.neighborhoods.cost(searched) if run.neighborhoods else run.search_cost
    calm(partition, run, movers, moved)
    run.note_step(searched, moved, cost)
    return moved


def _nearest(
    partition: Partition, run: Run, index: Tensor, aims: Tensor, scale: Tensor | None
) -> Nearest:
    if run.neighborhoods:
        return run.neighborhoods.search(index, aims, scale, partition.near)
    return (partition.shortlists or run.finder).nearest(index, aims, scale)


def _steps(partition: Partition, run: Run, heats: Iterable[float]) -> int:
    momentum = _momentum(run, partition.centers)
    before, taken, least = partition.centers, 0, np.full(run.rows.problems, np.inf)
    for heat in heats:
        if not run.budget.clock.affords():
            break
        aims = partition.centers
        if taken and run.settings.momentum:
            lead = 1 + momentum * run.vigor
            aims = torch.lerp(before, aims, lead, out=run.rows.hardware.table_like(aims))
        before, taken = partition.centers, taken + 1
        if step(partition, run, aims, heat) <= run.settings.rest * run.rows.total:
            break
        del aims  # with many centers, a second table of them counts
        if taken % CHECKED_STEPS == 0:
            run.calibrate(partition.centers, sse := partition.sse())
            if not (run.settings.hartigan or (sse < least).any()):
                break
            least = np.minimum(least, sse)
    return taken


def _momentum(run: Run, centers: Tensor) -> Tensor | float:
    """For each of the centers, (B * k, 1), if the problems differ in size."""
    each = run.settings.momentum * run.sizes**2 / (run.sizes**2 + HALF_MOMENTUM_ROWS**2)
    if each.min() == each.max():
        return float(each[0])
    return torch.from_numpy(each.repeat(run.k)[:, None]).to(centers)


def _spend(partition: Partition, run: Run, heats: Iterable[float]) -> None:
    _steps(partition, run, takewhile(lambda _: not run.budget.spent(), heats))


def _flowing(partition: Partition, run: Run) -> bool:
    """Rows that only Hartigan's rule has moved do not count. Small clusters always have many.

    Under the cosine metric they do: without those steps a quick fit ends some percent higher.
    """
    rows, near = run.rows, partition.near
    (swapped,) = [0] if rows.spherical else rows.team.counts(int((near.second < near.first).sum()))
    share = SMOOTH_FLOW_SHARE if run.smooth else FLOW_SHARE
    return run.moved - swapped > share * run.uncrowded_rows


def _falling(run: Run, steps: int) -> Iterator[float]:
    return (_heat(run, left / steps) for left in reversed(range(steps)))


def _cooling(run: Run) -> Iterator[float]:
    """Heats that fall to zero as the steps or the budget run out. Few centers cool quickly."""
    left, hot_steps = run.budget.left, min(run.settings.polish_steps, run.k)
    for taken in range(run.settings.polish_steps):
        by_budget, by_steps = run.budget.left / left, 1 - taken / hot_steps
        if by_budget < by_steps:
            run.budget.note_haste()
        yield _heat(run, POLISH_HEAT * max(min(by_budget, by_steps) - COLD_SHARE, 0))


def _heat(run: Run, share: float) -> float:
    return share * run.vigor * run.settings.heat * math.sqrt(run.sizes.max() / UNIT_HEAT_ROWS)
