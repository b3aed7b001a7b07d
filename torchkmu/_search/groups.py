"""Rows that come in tight groups, with one or more of those for each center.

Steps seldom take a group to another cluster: its rows have drawn their center toward them, and each
would lose by leaving alone. As one row with a weight, a group can move by Hartigan's rule.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.indexing import index_of, take
from torchkmu._compute.rows import Rows
from torchkmu._compute.table import gaps_among
from torchkmu._search.means import Means
from torchkmu._search.run import Run
from torchkmu._search.work import step_work

# In one column, chance leaves gaps as wide as those between groups.
MIN_COLUMNS = 2
# With more groups than this for each center, they cost more to find than they gain.
MOST_GROUPS = 32
# A probe has this many rows for the root of k, so that some pairs share a group, and this at most.
PROBE_ROWS, MAX_PROBE_ROWS = 32, 768
# A few near pairs can be chance, but not this many.
MIN_PAIRS = 12
# Groups of unequal size can hold this many times the pairs of equal ones.
UNEVEN = 16
# There are groups if this many times the nearest pairs reach this many times the squared distance.
# Where rows fill even one dimension evenly, they reach less.
MORE_PAIRS, GAP = 1.2, 1.5
# In fewer columns than this, chance can reach more, and the diagonals of a grid reach twice as far.
FEW_COLUMNS, WIDE_GAP = 8, 2.1
# A group has at least this many rows. This share of all rows must be in groups.
MIN_SIZE, MIN_SHARE = 2, 0.75
# Often only some rows repeat. So this few are the first to gather theirs, which shows that early.
FIRST_LEADERS = 32
# Rows are equally near below this share of the usual squared distance. Rounding would show gaps.
COPY = 1e-5
# The working memory for each value of a group's mean, and for each pair of a probe.
VALUE_BYTES, PAIR_BYTES = 16, 32


def means_of_groups(run: Run) -> Rows | None:
    """Weighted by their masses. None if there are no such groups, or no time to find them.

    Only for one problem in one process.
    """
    rows, alone = run.rows, run.rows.problems == run.rows.team.size == 1
    if not (run.settings.groups and alone and rows.d >= MIN_COLUMNS and run.k > 1):
        return None
    size = int(min(PROBE_ROWS * run.k**0.5, MAX_PROBE_ROWS, (rows.room / PAIR_BYTES) ** 0.5))
    gaps = _gaps(rows, _some(rows.index, size))
    reach = _reach(gaps, run.k, WIDE_GAP if rows.d < FEW_COLUMNS else GAP)
    if reach is None or _most_groups(gaps > reach, rows.n) < run.k:
        return None
    del gaps  # before the next ones take as much memory
    return _gathered(run, reach, size)


def _reach(gaps: Tensor, k: int, gap: float) -> float | None:
    """A squared distance that parts the pairs within groups from the others, if any does.

    With g equal groups, about one pair in g is within one.
    """
    pairs = len(gaps) * (len(gaps) - 1) // 2
    fewest = max(pairs // (MOST_GROUPS * k), MIN_PAIRS)
    most = min(UNEVEN * pairs // k, pairs // 2)
    if most <= fewest:
        return None
    least = gaps.flatten().topk(int(MORE_PAIRS * most) + 1, largest=False).values.cpu()
    counts = torch.arange(fewest, most, device="cpu")
    inner, outer = least[counts - 1], least[(MORE_PAIRS * counts.double()).long()]
    ratio, widest = (outer / inner).nan_to_num_(0).max(0)
    # Most pairs within groups are not in the probe, so some are farther apart than any that is.
    return float(outer[widest] / ratio.sqrt().clamp(max=2)) if ratio > gap else None


def _most_groups(apart: Tensor, n: int) -> float:
    """About the most groups among n rows, by which pairs of a probe are `apart`.

    A row that is alone in the probe stands for others, which may each have a group of their own.
    """
    first, last = apart.all(0), apart.all(1)
    return int(first.sum()) + int((first & last).sum()) * (n / len(apart) - 1)


def _gathered(run: Run, reach: float, size: int) -> Rows | None:
    """Some rows that lie apart each gather those within `reach`, and so on with the rest.

    Before a deadline, it leaves as much time as it takes.
    """
    rows, clock, left = run.rows, run.budget.clock, run.rows.index
    most = min(MOST_GROUPS * run.k, rows.n / MIN_SIZE, rows.room / (VALUE_BYTES * rows.d))
    means: list[Tensor] = []
    masses: list[Tensor] = []
    began = clock.done
    while len(left) and clock.affords(clock.done - began + step_work(rows, size, len(left))):
        some = _some(left, size if means else FIRST_LEADERS)
        leaders = rows.read(some[_gaps(rows, some).amin(0) > reach])
        labels = run.finder.nearest(left, leaders).labels
        within = rows.distances(left, leaders, labels) <= reach
        groups, members = Means(rows, leaders), index_of(within)
        groups.add(take(left, members), take(labels, members))
        means.append(groups.centers()[groups.count > 0])
        masses.append(groups.mass[groups.count > 0].to(rows.dtype))
        clock.charge(step_work(rows, len(leaders), len(left), len(members)))
        left = left[~within]
        if groups.count.sort().values[len(leaders) // 2] * most < rows.n:
            break
    if len(left) > (1 - MIN_SHARE) * rows.n or sum(map(len, means)) < run.k:
        return None
    return replace(rows.holding(torch.cat(means), torch.cat(masses)), spherical=rows.spherical)


def _some(index: Tensor, size: int) -> Tensor:
    """Up to so many, the same every time. An even spread would miss groups that lie in a run."""
    places = np.random.default_rng(0).choice(len(index), min(size, len(index)), replace=False)
    return take(index, torch.from_numpy(np.sort(places)).to(index.device))


def _gaps(rows: Rows, index: Tensor) -> Tensor:
    """Squared distances (m, m) from each row to the later ones. The other entries are infinite."""
    points = rows.read(index[None]).to(rows.hardware.wide)
    gaps = gaps_among(points, points.new_zeros(1))[0]
    gaps.clamp_(min=COPY * gaps[0].abs().sort().values[len(index) // 2])
    return gaps.masked_fill_(index[:, None] >= index, torch.inf)
