"""Which rows to fit in turn: samples that grow, as far as effort, memory and time allow."""

from dataclasses import replace

import torch

from torchkmu._compute.draw import Chance, Lengths, sample
from torchkmu._compute.finder import Finder
from torchkmu._compute.indexing import index_of
from torchkmu._compute.nearest import DIRECTLY
from torchkmu._compute.rows import Rows
from torchkmu._search.clock import Clock
from torchkmu._search.settings import Settings
from torchkmu._search.work import first_step_work

# Each sample has this many times the rows of the one before. The first of several has at least this
# many rows for each center, and any has this many in all.
GROWTH, FIRST_ROWS_PER_CENTER, FEWEST_ROWS = 4, 12, 4096
# A sample with this many rows for each center is ample: its fit differs little from that of all.
AMPLE_ROWS_PER_CENTER = 200
# With up to this many columns and an uneven density, jumps gain more than further rows do. A search
# then looks at half as many for each center.
FEW_COLUMNS = 32
# The density is uneven if a quarter of the rows are this many times as far from their neighbors as
# another quarter. That is the eighth neighbor: the distance to the first varies as much by chance.
UNEVEN, NEIGHBOR = 2.1, 8
# Leaving out the masked rows pays if they are this share.
MANY_MASKED = 0.1
# Before a deadline, a sample is cut so that there is time for this many passes over it. It is
# worth fitting only with this many times the rows of the last.
FEWEST_PASSES, LEAST_GROWTH = 1.2, 1.5


def unmasked(rows: Rows, k: int, capacity: float) -> Rows:
    """Without the rows of weight zero, if those are many. A batch keeps some, to stay even.

    They would cost time, and make clusters seem larger than they are.
    """
    if not rows.weighted:
        return rows
    dropped = rows.n - int(rows.counted.max())
    (total,) = rows.team.counts(rows.n - dropped)
    if not k <= total <= min((1 - MANY_MASKED) * rows.total, capacity):
        return rows
    kept = torch.empty(len(rows), dtype=torch.bool, device=rows.device)
    seen = torch.zeros_like(rows.counted)[:, None]
    for block in rows.blocks():
        masked = rows.weights_of(block) == 0
        seen = seen[:, -1:] + masked.cumsum(1)
        kept[block] = ~masked | (seen > dropped)
    index = index_of(kept).view(rows.problems, rows.n - dropped)
    return rows.subset(index, rows.weights_of(index))


def largest(rows: Rows, k: int, settings: Settings, capacity: float, chance: Chance) -> Rows:
    """The rows of the last search. Memory has the `capacity` for so many of a problem."""
    many = rows.total > settings.rows_per_center * k > settings.fewest_rows
    halved = many and rows.d <= FEW_COLUMNS and _uneven(rows)
    size = size_wanted(rows.total, k / 2 if halved else k, settings)
    return sample(rows, min(capacity, size), chance)


def size_wanted(total: int, k: float, settings: Settings) -> float:
    """How many of a problem's `total` rows the last search looks at, if memory allows."""
    size = max(settings.rows_per_center * k, settings.fewest_rows)
    return size if total > 2 * size else total


def smallest(k: int) -> int:
    return max(FIRST_ROWS_PER_CENTER * k, FEWEST_ROWS)


def leading_up_to(whole: Finder, k: int, settings: Settings, chance: Chance) -> list[Rows]:
    """Each is a sample of the next. The last is the `whole`, and follows the first ample one."""
    samples, least = [whole.rows], max(settings.warm_from * k, GROWTH * FEWEST_ROWS)
    while samples[0].total >= least:
        lengths = whole.lengths if samples[0] is whole.rows else None
        samples.insert(0, part_of(samples[0], samples[0].total / GROWTH, chance, lengths))
        least = GROWTH * smallest(k)
    while len(samples) > 2 and ample(samples[-3], k):
        del samples[-2]
    return samples


def ample(rows: Rows, k: int) -> bool:
    return rows.total >= AMPLE_ROWS_PER_CENTER * k


def part_of(rows: Rows, size: float, chance: Chance, lengths: Lengths | None = None) -> Rows:
    """A sample on the way to the last search, which can share what is prepared for that."""
    part = sample(rows, size, chance, lengths)
    return rows if part is rows else replace(part, whole=rows.root)


def affordable(wanted: Rows, fitted: Rows, k: int, clock: Clock) -> float:
    """How many `wanted` rows there is time for. Zero if they add too little to those `fitted`."""
    size = wanted.total * clock.left / (FEWEST_PASSES * first_step_work(wanted, k))
    return size if size >= LEAST_GROWTH * fitted.total else 0


def _uneven(rows: Rows) -> bool:
    """By a glance, on every rank that has enough rows to tell."""
    index, even = rows.glance(), False
    if (m := index.shape[1]) > NEIGHBOR:
        points = rows.read(index)
        gaps = torch.empty_like(points[..., 0])
        for part in rows.parts(index, m):
            table = torch.cdist(points[:, part], points, compute_mode=DIRECTLY)
            gaps[:, part] = table.topk(1 + NEIGHBOR, largest=False).values[..., -1]
        gaps = gaps.sort().values
        even = bool((gaps[:, 3 * m // 4] < UNEVEN * gaps[:, m // 4]).any())
    return rows.team.counts(even) == [0]
