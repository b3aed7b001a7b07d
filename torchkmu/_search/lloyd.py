"""Lloyd's algorithm: rows move to their nearest centers, and centers to the means of their rows."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import repeat

import torch
from torch import Tensor

from torchkmu._search import hartigan
from torchkmu._search.partition import Partition
from torchkmu._search.run import Run
from torchkmu._search.settings import MAX_STEPS
from torchkmu._search.stale import stale_rows

X = dict(hit=0.04, noise=0.05, fnoise=0.1, srows=64, iters=2, growth=4, smallest=12, wpass=1.0, trace=0, hp=0.5, mm=50, wmin=0)

# The means of small clusters jitter more than they travel. With this many rows a center, only half
# the momentum is used.
HALF_MOMENTUM_ROWS = 50
# The last share of the polish has no heat.
COLD_SHARE = 0.2


def settle(partition: Partition, run: Run, steps: int) -> int:
    """Step in place until no row moves, or `steps` times. Returns how many steps it took."""
    return _steps(partition, run, repeat(0.0, steps))


def polish(best: Partition, run: Run) -> Partition:
    """Spend what is left of the budget on steps that cool down, and then on plain ones."""
    if not run.settings.polish or run.budget.spent():
        return best
    trial = best.copy()
    _steps(trial, run, _cooling(run))
    plain = replace(run, settings=replace(run.settings, hartigan=False, momentum=0.0), caution=1.0)
    _steps(trial, plain, (0.0 for _ in range(MAX_STEPS) if not run.budget.spent()))
    return trial.where(trial.sse() < best.sse(), best)


def _cooling(run: Run) -> Iterator[float]:
    """Heats that fall to zero as the steps or the budget run out."""
    left, steps = run.budget.left, run.settings.polish_steps
    hottest = run.settings.heat * (run.rows.total / run.k / 16) ** X["hp"]
    for taken in range(steps):
        if run.budget.spent():
            return
        yield hottest * max(min(run.budget.left / left, 1 - taken / steps) - COLD_SHARE, 0)


def _steps(partition: Partition, run: Run, heats: Iterable[float]) -> int:
    rows_per_center = run.rows.total / run.k
    momentum = run.settings.momentum * rows_per_center / (rows_per_center + X["mm"])
    aims, taken = partition.centers, 0
    for heat in heats:
        if run.budget.clock.left <= 0:
            break
        before, taken = partition.centers, taken + 1
        if not step(partition, run, aims, heat):
            break
        aims = before.lerp(partition.centers, 1 + momentum) if momentum else partition.centers
    return taken


def step(partition: Partition, run: Run, aims: Tensor, heat: float = 0.0) -> int:
    """One step in place, in which rows look for the centers at `aims`. Returns how many moved."""
    index, finder = stale_rows(partition, run), partition.shortlists or run.finder
    everyone = index is run.rows.index
    own = partition.near.labels if everyone else partition.near.labels.index_select(0, index)
    if run.settings.hartigan:
        scale, mass = hartigan.joining_scale(partition.clusters)
        near = hartigan.decide(run, index, own, finder.nearest(index, aims, scale), mass, heat)
    else:
        near = finder.nearest(index, aims)
    movers = (near.labels != own).nonzero()[:, 0]
    moves = torch.stack([near.labels, own]).index_select(1, movers)
    partition.clusters.add(movers if everyone else index.index_select(0, movers), moves)
    partition.remember(index, near)
    partition.clusters.recenter()

    searched, moved = run.rows.team.counts(len(index), len(movers))
    run.note_step(searched, moved, listed=partition.shortlists is not None)
    if X["trace"]:
        print(f"   n={run.rows.n} searched={searched} moved={moved} caution={run.caution:.3f} sse={partition.sse()[0]:.6g} t={run.budget.clock.elapsed:.3f} w={run.budget.clock.done*1.8e-11:.3f}")
    return moved
