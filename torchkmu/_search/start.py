"""The state before the first jump."""

from dataclasses import replace

from torch import Tensor

from torchkmu._compute.bags import Bags
from torchkmu._compute.draw import sample
from torchkmu._compute.finder import Finder
from torchkmu._compute.neighborhoods import Neighborhoods
from torchkmu._compute.shortlists import Shortlists
from torchkmu._compute.sketch import Sketch
from torchkmu._search.crowd import shares_outside
from torchkmu._search.lloyd import settle
from torchkmu._search.partition import Partition
from torchkmu._search.run import Run
from torchkmu._search.seeding import revive, seed
from torchkmu._search.shrinkage import shrunken
from torchkmu._search.skew import heavy_shares, is_skewed, weight_of_errors
from torchkmu._search.smooth import is_smooth
from torchkmu._search.work import first_step_work

# A warm start seeds from a sample of this many rows for each center, and at least this many.
SEEDING_ROWS_PER_CENTER, SEEDING_ROWS = 2, 2048
# A sketch pays with this many columns and centers.
SKETCH_MIN_D, SKETCH_MIN_K = 128, 128
# Steps gain far more than another seeding. Before a deadline, one is tried only if the search can
# still have all its work, or this many times that of the seedings.
SEARCH_PER_SEEDINGS = 8


def start(run: Run, centers: Tensor | None) -> Partition:
    """From given centers, or from the best of `n_init` seedings."""
    best, clock = _settled(run, _seed(run) if centers is None else centers), run.budget.clock
    for _ in range(run.settings.n_init - 1 if centers is None else 0):
        if not clock.affords(min(run.budget.work, SEARCH_PER_SEEDINGS * clock.done)):
            break
        done = run.budget.done
        other = _settled(run, _seed(run))
        best = other.where(other.sse() < best.sse(), best)
        run.budget.done = done  # more seedings must not mean fewer jumps
    return best


def resume(run: Run, centers: Tensor) -> Partition:
    """From the fit of a smaller sample.

    A center that gets no rows is the first to jump. Seeding it anew would cost a second pass.
    """
    run.finder.calibrate(centers)
    with run.budget.clock.timing_a_pass(run.rows, run.finder.has_cheap_products):
        partition = _assign(run, centers)
        # The sums are about the given centers, so their spread is the SSE of those.
        spread = partition.clusters.spread.view(run.rows.problems, -1)
        run.calibrated_at = spread.sum(1).cpu().numpy()
    run.calibrate(partition.centers, partition.sse())
    return partition


def _seed(run: Run) -> Tensor:
    seeds = _drawn(run)
    return shrunken(run, seeds) if run.settings.shrink else seeds


def _drawn(run: Run) -> Tensor:
    rows, settings = run.rows, run.settings
    size = max(SEEDING_ROWS_PER_CENTER * run.k, SEEDING_ROWS)
    if settings.warm and rows.total >= 2 * size:
        rows = sample(rows, size, run.chance, run.finder.lengths)
    if settings.sketch and rows.d >= SKETCH_MIN_D and run.k >= SKETCH_MIN_K:
        sketch = Sketch(rows, run.chance)
        return seed(replace(run, rows=rows, finder=Finder(sketch.rows, run.k)), sketch)
    if rows is not run.rows:
        run = replace(run, rows=rows, finder=Finder(rows, run.k, narrow=settings.narrow))
    return seed(run)


def _settled(run: Run, centers: Tensor) -> Partition:
    partition = resume(run, centers)
    if (vacant := partition.vacant()).any():
        partition = resume(run, revive(run, centers, vacant, partition.near.labels))
    settle(partition, run, run.settings.first_steps)
    return partition


def _assign(run: Run, centers: Tensor) -> Partition:
    rows, renewal, lists = run.rows, run.settings.renewal, None
    if run.settings.shortlists:
        run.listed = bool(rows.team.least(Shortlists.pay(run.finder, run.k, renewal)))
    if run.settings.neighborhoods:
        run.neighborhoods = Neighborhoods.of(run.finder, centers)
    listing = run.listed and not run.neighborhoods
    if listing and not rows.team.most(Shortlists.are_matched(run.finder, centers, renewal)):
        lists, near = Shortlists.of(run.finder, centers, renewal)
    else:
        near = run.finder.nearest(rows.index, centers)
    run.smooth = run.settings.gliding and is_smooth(rows, run.k, near)
    run.skewed = run.settings.hartigan and is_skewed(rows)
    bags = Bags.of(rows, near.first) if run.settings.narrow else None
    partition = Partition.of(rows, centers, near, bags)
    if run.settings.hartigan:
        run.uncrowded = shares_outside(partition.clusters)
    if run.skewed:
        run.heavy = heavy_shares(rows, weight_of_errors(rows, near, partition.clusters.mass))
    partition.shortlists = lists and replace(lists, bags=bags)
    run.budget.charge(first_step_work(rows, run.k))
    return partition
