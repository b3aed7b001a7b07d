"""A full search that passes over the centers which cannot be a row's nearest two.

A row goes to the nearest of a few hubs, and is compared with the centers around that: its district.
The others lie beyond the district's radius, so the triangle inequality tells if one could still
matter. Only then are all searched. That is seldom where the data has few dimensions.
"""

import math

import torch
from torch import Tensor

from torchkmu._compute.floats import Floats
from torchkmu._compute.indexing import index_of, scattered, take
from torchkmu._compute.nearest import DIRECTLY, Nearest
from torchkmu._compute.rows import Rows
from torchkmu._compute.sums import sum_by_label

# There are this many hubs for the root of k. They begin as centers, and take this many Lloyd steps.
HUBS, STEPS = 2, 2
# A district has one of these counts of centers. Its rows are searched in blocks of this many.
SIZES, BLOCK = (32, 64, 128, 256, 512, 1024), 32
# Costs, in distances of a plain search: of handling a row, of a distance in a district, of one from
# a hub to a center, and of a call.
ROW_COST, LISTED_COST, HUB_COST, CALL_COST = 300, 1.6, 12, 3e6
# Districts are used if they cut a search's cost to this share.
MAX_COST = 0.75
# They are looked for with up to this many columns, once a search has this many distances.
MAX_D, MIN_DISTANCES = 32, 1 << 24
# A radius counts for this share less, which covers the rounding of all three sides of a triangle.
SLACK = 1e-3


class Districts:
    """For one problem on a CPU.

    Attributes:
        hubs: (m, d). They stay where they are as the centers move.
        size: How many centers a district has.
        row_cost: Of searching a row, by a glance.
    """

    def __init__(self, rows: Rows, centers: Tensor) -> None:
        self.rows, self.k, self.hubs = rows, len(centers), _hubs(rows, centers)
        needed = self._needed(rows.read(rows.glance()[0]), centers)
        self.row_cost, self.size = min(
            (_row_cost(self.k, size, float((needed > size).double().mean())), size)
            for size in SIZES
        )

    @staticmethod
    def may_pay(rows: Rows, count: float, k: int) -> bool:
        """Whether it is worth finding out, before a search of so many rows."""
        suitable = not rows.hardware.gpu and rows.problems == 1 and rows.d <= MAX_D
        large = count * k >= MIN_DISTANCES and _row_cost(k, SIZES[0], 0) <= MAX_COST * k
        return suitable and large

    def cost(self, count: float) -> float:
        """Of a search of so many rows, as a share of a plain one. 1 if they would not pay."""
        padding = LISTED_COST * self.size * BLOCK / 2  # a district's last block is half empty
        fixed = CALL_COST + len(self.hubs) * (HUB_COST * self.k + padding)
        share = (self.row_cost + fixed / max(count, 1)) / self.k
        return share if share <= MAX_COST else 1.0

    def nearest(
        self, backend: Floats, index: Tensor, centers: Tensor, scale: Tensor | None
    ) -> Nearest:
        """What the `backend` would find for rows (m,) among centers (k, d)."""
        stretch = centers.new_ones(self.k) if scale is None else scale.sqrt()
        table, radii = self._draw(centers, stretch)
        near = Nearest.empty(index, self.rows.dtype)
        sure = torch.empty_like(index, dtype=torch.bool)
        for part in self.rows.parts(index, 8):
            own = backend.least(index[None, part], self.hubs[None], None, 1)[0].flatten()
            found = backend.nearest_among(index[part], centers, scale, table, own, BLOCK)
            way = self.rows.distances(index[part], self.hubs, own).sqrt_().mul_(stretch.max())
            sure[part] = way.add_(found.second.sqrt()) < take(radii, own)
            for whole, piece in zip(near, found, strict=True):
                whole[part] = piece
        if len(again := index_of(~sure)):
            scales = None if scale is None else scale[None]
            found = backend.nearest(take(index, again)[None], centers[None], scales)
            near.put(again, Nearest(*map(torch.flatten, found)))
        return near

    def _draw(self, centers: Tensor, stretch: Tensor) -> tuple[Tensor, Tensor]:
        """The labels in each district, (m, size), and the distance to the nearest of the rest."""
        table = centers.new_empty((len(self.hubs), self.size), dtype=torch.int64)
        radii = centers.new_empty(len(self.hubs))
        for part in self.rows.parts(radii, 2 * self.k):
            gaps = _gaps(self.hubs[part], centers).mul_(stretch)
            gaps, order = gaps.topk(self.size + 1, largest=False)
            table[part], radii[part] = order[:, :-1], gaps[:, -1]
        table.numpy().sort(1)  # so that the lower label wins a tie
        return table, radii.mul_(1 - SLACK)

    def _needed(self, points: Tensor, centers: Tensor) -> Tensor:
        """For each point, how many centers its district must have to be sure."""
        way, own = _gaps(points, self.hubs).min(1)
        needed = torch.empty_like(own)
        for part in self.rows.parts(own, self.k):
            second = _gaps(points[part], centers).topk(2, largest=False).values[:, 1:]
            needed[part] = (_gaps(self.hubs[own[part]], centers) <= way[part, None] + second).sum(1)
        return needed


def _hub_count(k: int) -> int:
    """A multiple of 16, which suits a CPU's vectors."""
    return 16 * math.ceil(HUBS * math.sqrt(k) / 16)


def _row_cost(k: int, size: int, unsure: float) -> float:
    return ROW_COST + _hub_count(k) + LISTED_COST * size + unsure * k


def _hubs(rows: Rows, centers: Tensor) -> Tensor:
    """Spread like the centers, so that districts of one size suit all."""
    count, own = _hub_count(len(centers)), centers.new_empty(len(centers), dtype=torch.int64)
    hubs = take(centers, scattered(len(centers), count, centers.device)[:count])
    for _ in range(STEPS):
        for part in rows.parts(own, count):
            own[part] = _gaps(centers[part], hubs).argmin(1)
        pull = sum_by_label(own, centers - take(hubs, own), count, rows.hardware)
        hubs += pull / own.bincount(minlength=count).clamp_(min=1)[:, None]
    return hubs


def _gaps(points: Tensor, others: Tensor) -> Tensor:
    return torch.cdist(points, others, compute_mode=DIRECTLY)
