"""The first centers, and new ones in place of those that have no rows."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.draw import draw
from torchkmu._compute.sketch import Sketch
from torchkmu._compute.table import DistanceTable, gaps_among
from torchkmu._search.run import Run
from torchkmu._search.work import step_work

SEEDINGS = ("k-means++", "greedy-k-means++", "random")

# Candidates for centers are drawn in blocks, since each block costs a pass and a read. Their
# distances to each other bound a block's size, in one problem and in all together.
MIN_BLOCK, MAX_BLOCK, MAX_PAIRS = 64, 512, 1 << 21
# The working memory for each such pair.
PAIR_BYTES = 16
# A block has at most this many candidates for each center so far, or few would be accepted.
GROWTH = 8
# To random seeding, a candidate this much nearer to another than to any center is the same row.
SAME_ROW = 1e-9


def seed(run: Run, sketch: Sketch | None = None) -> Tensor:
    """k rows of each problem. Shape (B * k, d). With a `sketch`, the finder searches its rows."""
    rows, k = run.rows, run.k
    first, _ = draw(rows, rows.weights, 1, run.chance, rows.weights)
    if run.settings.seeding == "greedy-k-means++":
        chosen, closest = _greedy(run, first)
    else:
        owners = rows.index // max(rows.n, 1)
        chosen, closest = first, rows.distances(rows.index, first[:, 0], owners)
    centers = torch.cat([chosen, first.expand(-1, k - chosen.shape[1], -1)], 1).flatten(0, 1)
    vacant = np.tile(np.arange(k) >= chosen.shape[1], (rows.problems, 1))
    centers = _fill(run, centers, vacant, closest, run.settings.seeding == "random", sketch)
    run.budget.charge(step_work(rows, k))
    return centers


def revive(run: Run, centers: Tensor, vacant: np.ndarray, labels: Tensor) -> Tensor:
    """Seed the `vacant` centers (B, k) anew."""
    rows = run.rows
    closest = rows.distances(rows.index, centers, labels)
    # Where there are too few distinct rows, a vacant center repeats one of them.
    spare = draw(rows, rows.weights, 1, run.chance, closest)[0].expand(-1, run.k, -1).flatten(0, 1)
    centers = spare.where(torch.from_numpy(vacant).to(rows.device).view(-1, 1), centers)
    return _fill(run, centers, vacant, closest, uniform=False)


def _fill(
    run: Run,
    centers: Tensor,
    vacant: np.ndarray,
    closest: Tensor,
    uniform: bool,
    sketch: Sketch | None = None,
) -> Tensor:
    """k-means++: draw each `vacant` center (B, k) in proportion to the squared distance `closest`.

    If `uniform`, all rows that are not yet centers are equally likely. Once there is no such row,
    the vacant centers stay as they are.
    """
    rows, centers, vacant = run.rows, centers.clone(), vacant.copy()
    closest = closest * (rows.weights > 0)
    pairs = int(rows.team.least(min(MAX_PAIRS, rows.room / PAIR_BYTES)))
    largest = min(MAX_BLOCK, max(math.isqrt(pairs // rows.problems), 1))
    while wanted := int(vacant.sum(1).max()):
        useful = min(GROWTH * (run.k - wanted), 3 * wanted // 2)
        m = min(max(useful, MIN_BLOCK), 4 * wanted, largest)
        odds = rows.weights * (closest > 0 if uniform else closest)
        candidates, distances = draw(rows, odds, m, run.chance, closest)
        points = sketch(candidates) if sketch else candidates
        accepted = _accept(run, points, distances, uniform)
        vacant &= accepted.any(1, keepdims=True)
        accepted &= accepted.cumsum(1) <= vacant.sum(1, keepdims=True)
        slots = vacant & (vacant.cumsum(1) <= accepted.sum(1, keepdims=True))
        new = candidates.flatten(0, 1)[_where(accepted, centers)]
        centers[_where(slots, centers)] = new
        vacant &= ~slots
        if vacant.any():
            closest = closest.minimum(_distances_to(run, points, accepted))
    return centers


def _accept(run: Run, candidates: Tensor, distances: Tensor, uniform: bool) -> np.ndarray:
    """Which candidates of a block become centers. Shape (B, m).

    They were drawn by distances that the earlier candidates have since cut. Keeping each with the
    odds of its new distance to its old one makes the block the same as draws one at a time.
    """
    gaps = gaps_among(candidates.to(run.rows.hardware.wide), SAME_ROW * distances)
    luck = SAME_ROW if uniform else run.chance.shared.random(distances.shape, np.float32)
    bars = distances * torch.as_tensor(luck, dtype=gaps.dtype, device=gaps.device)
    verdicts = torch.cat([(gaps <= bars[:, None]).triu(1), distances[:, None] > 0], 1)
    table = run.rows.team.agree(verdicts.byte()).cpu().numpy().astype(bool)
    return _survivors(table[:, -1], table[:, :-1])


def _survivors(valid: np.ndarray, rules_out: np.ndarray) -> np.ndarray:
    """The `valid` candidates (B, m) that no earlier survivor `rules_out` (B, m, m).

    Each go settles at least one more candidate, and a few settle all.
    """
    problem, earlier, later = np.unravel_index(np.flatnonzero(rules_out), rules_out.shape)
    alive = valid
    while True:
        acts, left = alive[problem, earlier], valid.copy()
        left[problem[acts], later[acts]] = False
        if (left == alive).all():
            return left
        alive = left


def _distances_to(run: Run, candidates: Tensor, accepted: np.ndarray) -> Tensor:
    """From each row to the nearest accepted candidate of its problem."""
    order = np.argsort(~accepted, 1, kind="stable")[:, : accepted.sum(1).max()]
    order = np.where(np.take_along_axis(accepted, order, 1), order, order[:, :1])
    picks = torch.from_numpy(order).to(candidates.device)
    centers = candidates.take_along_dim(picks[..., None], 1).flatten(0, 1)
    return run.finder.distances(run.rows.index, centers)


def _where(mask: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(np.flatnonzero(mask)).to(like.device)


def _greedy(run: Run, first: Tensor) -> tuple[Tensor, Tensor]:
    """Each center is the best of a few k-means++ draws, as in scikit-learn and the paper.

    Returns as many centers as there is time for, (B, m, d), and each row's distance to them.
    """
    rows, table = run.rows, DistanceTable(run.rows)
    centers, closest = _best_of_draws(run, first, table)
    if table.blurs(closest) and run.budget.clock.affords():
        errors = run.finder.distances(rows.index, centers.flatten(0, 1)) * rows.weights
        if rows.team.most(bool(errors.any())):  # or else every row is a center already
            return _best_of_draws(run, first, table.directly)
    return centers, closest


def _best_of_draws(
    run: Run, first: Tensor, table: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    rows, tries = run.rows, 2 + int(math.log(run.k))
    centers, closest = [first], table(first)
    weights = rows.weights.view(rows.problems, rows.n, 1).to(closest.dtype)
    while len(centers) < run.k and run.budget.clock.affords():
        odds = (weights.mT * closest).flatten()
        candidates, _ = draw(rows, odds, tries, run.chance, rows.weights)
        options = table(candidates).minimum(closest)
        best = rows.team.sum(options @ weights).argmin(1, keepdim=True)
        centers.append(candidates.take_along_dim(best, 1))
        closest = options.take_along_dim(best, 1)
        run.budget.clock.charge(step_work(rows, tries))
    return torch.cat(centers, 1), closest.flatten().to(rows.dtype)
