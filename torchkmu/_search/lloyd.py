"""Lloyd's algorithm: rows move to their nearest centers, and centers to the means of their rows."""

import os

import torch
from torch import Tensor

from torchkmu._compute.nearest import Nearest
from torchkmu._search.budget import search_work, step_work
from torchkmu._search.clusters import COUNT
from torchkmu._search.partition import Partition
from torchkmu._search.run import Run

X = dict(hit=0.08, floor=0.02, tol=0.0, relax=0.0, rand=0, gdrift=0.0, noise=0.3, cand=2, alpha=0.0, srows=64, iters=2, growth=4, smallest=12, wpass=1.0, grow=1.0, byerr=0, region=0, trace=0, cool=0)

# Below this much work a pass, searching all rows is quicker than choosing among them.
MIN_WORK_TO_CHOOSE = 1e7


def settle(partition: Partition, run: Run, steps: int, heat=None) -> bool:
    """Take Lloyd steps, in place. True if they ended because no row moved."""
    first, i = None, -1
    for i in range(steps):
        moved = step(partition, run, X["relax"] if heat is None else heat(i))
        first = first or moved
        if moved == 0:
            return i + 1, True
        if run.budget.clock.left <= 0 or (heat is not None and run.budget.spent()):
            break
        if heat is None and moved < X["tol"] * first:
            break
    return i + 1, False


def polish(best, run):
    if run.budget.spent() or run.settings.polish == 0:
        return best
    trial = best.copy()
    left = run.budget.left
    settle(trial, run, X.get("psteps", 30), lambda i: X["cool"] * max(min(run.budget.left / left, 1 - i / X.get("psteps", 30)) - 0.2, 0))
    return trial.where(trial.sse() < best.sse(), best)


def step(partition: Partition, run: Run, heat=0.0) -> int:
    """One step, in place. Returns how many rows moved."""
    rows, clusters = run.rows, partition.clusters
    index = _stale(partition, run)
    own = partition.near.labels.index_select(0, index)
    if run.settings.hartigan:
        near = _hartigan(partition, run, index, own, heat)
    else:
        near = run.finder.nearest(index, partition.centers)
    movers = (near.labels != own).nonzero()[:, 0]
    clusters.add(index[movers], torch.stack([near.labels, own]).index_select(1, movers))
    partition.near.put(index, near)
    partition.drift.index_fill_(0, index, 0)
    partition.recenter()

    moved, searched = rows.team.counts(len(movers), len(index))
    run.budget.charge(step_work(rows, run.k, searched))
    if run.settings.lazy and searched:
        f = min(max(moved / searched / X["hit"], 0.5), 2) ** 0.5
        run.caution = min(max(run.caution * f, X["floor"]), 1)
    if X["trace"]:
        print(f"   n={rows.n} searched={searched} moved={moved} caution={run.caution:.3f} sse={partition.sse()[0]:.6g} t={run.budget.clock.elapsed:.3f}")
    return moved


def _stale(partition: Partition, run: Run) -> Tensor:
    """The rows to search again, now that some centers have moved."""
    rows, near, shift = run.rows, partition.near, partition.shift
    if rows.hardware.gpu or search_work(rows, run.k) < MIN_WORK_TO_CHOOSE:
        return rows.index
    drift = partition.drift
    if X["gdrift"]:
        shift = shift + X["gdrift"] * shift.nan_to_num(posinf=0).mean()
    drift += shift.index_select(0, near.labels).add_(shift.index_select(0, near.runners))
    if run.settings.lazy:
        margin = near.second.sqrt().sub_(near.first.sqrt())
        return (margin < drift * run.caution).nonzero()[:, 0]
    stale = drift > 0
    moved = (shift > 0).view(rows.problems, -1).any(0).nonzero()[:, 0]
    if 2 * len(moved) > run.k:
        return rows.index
    if len(moved):
        centers = partition.centers.view(rows.problems, -1, rows.d)[:, moved].flatten(0, 1)
        stale |= run.finder.within(rows.index, centers, near.second)
    return stale.nonzero()[:, 0]


def _hartigan(partition: Partition, run: Run, index: Tensor, own: Tensor, heat) -> Nearest:
    """Where rows go by Hartigan's rule, which counts that centers follow their rows.

    A row that is a share u of a cluster adds its distance times 1 / (1 + u) by joining it, and
    takes away its distance times 1 / (1 - u) by leaving it.
    """
    rows, clusters = run.rows, partition.clusters
    mass = clusters.mass.to(rows.dtype)
    if rows.weighted:
        count = clusters.moments[:, COUNT].to(rows.dtype).view(rows.problems, -1)
        mass = mass.view_as(count)
        usual = mass.sum(1, keepdim=True) / count.sum(1, keepdim=True)
        mass = mass.maximum(2 * usual)
        scale = (mass / (mass + usual)).flatten()
        share = rows.weights.index_select(0, index) / mass.flatten().index_select(0, own)
        share = share.clamp_(max=0.5)
        ratio = (1 + share) / (1 - share)
    else:
        mass = mass.clamp(min=2)
        scale = mass / (mass + 1)
        ratio = ((mass + 1) / (mass - 1)).index_select(0, own)
    near = run.finder.nearest(index, partition.centers, scale)
    if heat:
        ratio = 1 + (ratio - 1) * (1 + heat * (run.chance.uniform(ratio) * 2 if X["rand"] else 1))
    stay = near.first.where(near.labels != own, near.first * ratio)
    leave = near.second < stay
    labels, runners = near.runners.where(leave, near.labels), near.labels.where(leave, near.runners)
    return Nearest(labels, runners, stay.minimum(near.second), stay.maximum(near.second))
