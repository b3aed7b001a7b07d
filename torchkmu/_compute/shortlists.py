"""A search among a few centers for each row: those that were nearest at its last full search."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchkmu._compute import keys, listed, onednn, sparse
from torchkmu._compute.bags import Bags
from torchkmu._compute.finder import Finder
from torchkmu._compute.hardware import BITS
from torchkmu._compute.indexing import index_of, take
from torchkmu._compute.int8 import Int8
from torchkmu._compute.narrow import Narrow
from torchkmu._compute.nearest import Nearest
from torchkmu._compute.rows import Rows
from torchkmu._compute.tiled import Tiled

# The centers on a row's list.
LENGTH = 8
# A distance on a list costs as much as this many in a tile, and this many columns of one more.
LISTED_COST, LISTED_COLUMNS = 10, 440
# A full search costs this many times as much if it makes new lists.
RENEWAL_COST = 1.3
# With VNNI, a tile in int8 is taken to be this many times as quick. Lists then need more centers.
VNNI_SPEED = 1.7
# They are no quicker than districts that cut a search of all rows to this share.
MATCHING_COST = 0.4
# Lists are kept if a search of them costs at most this share of a full one, and if a full search of
# all rows takes this many multiplications.
MAX_COST, MIN_WORK = 0.6, 1e9
# Preparing the centers for a full search costs as much as searching some hundreds of rows. So
# renewals are put off until this many rows are due, but for at most this many searches.
MIN_RENEWED, MAX_WAIT = 4096, 4


@dataclass
class Shortlists:
    """Stands in for the `nearest` of a finder.

    Attributes:
        table: (n, LENGTH) int32. Each row's centers, the nearest first.
        renewal: About once in this many searches, a row gets a full one and a new list.
        turn: How many searches there have been.
        bags: A quicker way to the rows, if there is one.
    """

    finder: Finder
    table: Tensor
    renewal: int
    turn: int = 0
    bags: Bags | None = None

    @staticmethod
    def pay(finder: Finder, k: int, renewal: int) -> bool:
        """On a GPU, a full search is cheaper than gathering."""
        rows = finder.rows
        if rows.hardware.gpu or rows.problems > 1 or rows.total * k * rows.d < MIN_WORK:
            return False
        return Shortlists.cost(rows, k, renewal) <= MAX_COST and _can_stand_in(finder)

    @staticmethod
    def are_matched(finder: Finder, centers: Tensor, renewal: int) -> bool:
        """Whether districts or VNNI instructions make a full search about as quick."""
        rows, k = finder.rows, len(centers)
        if finder.cost(rows.n, centers) <= MATCHING_COST:
            return True
        vnni = isinstance(finder.backends[0], Int8) and onednn.int8_levels() == onednn.VNNI_LEVELS
        return vnni and Shortlists.cost(rows, k / VNNI_SPEED, renewal) > MAX_COST

    @staticmethod
    def cost(rows: Rows, k: float, renewal: int) -> float:
        """Of a search, as a share of a full one."""
        return RENEWAL_COST / renewal + LENGTH * (LISTED_COST + LISTED_COLUMNS / rows.d) / k

    @staticmethod
    def of(finder: Finder, centers: Tensor, renewal: int) -> tuple["Shortlists", Nearest]:
        """The centers have far to move yet, so the first lists may be rough."""
        index = finder.rows.index
        table = index.new_empty((len(index), LENGTH), dtype=torch.int32)
        lists = Shortlists(finder, table, renewal)
        return lists, lists._renew(index, centers, None, keys.roughly_least)

    def copy(self) -> "Shortlists":
        return replace(self, table=self.table.clone())

    def nearest(self, index: Tensor, centers: Tensor, scale: Tensor | None = None) -> Nearest:
        if not _can_stand_in(self.finder):  # it has had to step up
            return self.finder.nearest(index, centers, scale)
        self.turn += 1
        count = len(index) * self.finder.rows.team.size  # so that sharding leaves the work the same
        stride = min(max(count // MIN_RENEWED, 1), self.renewal)
        renewals, waited = divmod(self.turn, min(self.renewal // stride, MAX_WAIT))
        if waited:
            return self._search(index, centers, scale)
        due = torch.zeros_like(index, dtype=torch.bool)
        due[renewals % stride :: stride] = True
        near = Nearest.empty(index, self.finder.rows.dtype)
        for mask, search in ((due, self._renew), (~due, self._search)):
            places = index_of(mask)
            near.put(places, search(index.index_select(0, places), centers, scale))
        return near

    def introduce(self, newcomers: Tensor, hosts: Tensor, centers: Tensor) -> None:
        """Each newcomer now stands next to its host. List it where the host is first or second.

        A list has room for only one. So the rows of a host that has several get new lists.
        """
        k = len(centers)
        guests = hosts.new_full((k,), -1).scatter_reduce_(0, hosts, newcomers, "amax").int()
        for place in (0, 1):
            new = guests.index_select(0, self.table[:, place])
            index = index_of(new >= 0)
            index = index[(self.table.index_select(0, index) != new[index, None]).all(1)]
            self.table[index, -1 - place] = new[index]
        crowded = hosts.bincount(minlength=k) > 1
        if crowded.any() and _can_stand_in(self.finder):
            self._renew(index_of(take(crowded, self.table[:, 0])), centers, None)

    def _renew(
        self, index: Tensor, centers: Tensor, scale: Tensor | None, pick: keys.Pick = keys.least
    ) -> Nearest:
        backend = self.finder.backends[0]
        assert isinstance(backend, Tiled)
        near = Nearest.empty(index, backend.rows.dtype)
        for part in backend.rows.parts(index, LENGTH):
            scales = None if scale is None else scale[None]
            found = backend.least(index[None, part], centers[None], scales, LENGTH, pick)
            labels, distances = (t[:, 0].T for t in found)
            self._keep(index, part, labels.int(), distances, near)
        return near

    def _search(self, index: Tensor, centers: Tensor, scale: Tensor | None) -> Nearest:
        rows, bags = self.finder.rows, self.bags
        if bags and bags.dense and isinstance(self.finder.backends[0], Narrow):  # coarser still
            parts = listed.about_zero(bags, index, centers, self.table)
        else:
            parts = listed.about_origin(rows, index, centers, self.table)
        near = Nearest.empty(index, rows.dtype)
        for part, labels, distances in parts:
            if scale is not None:
                distances *= take(scale, labels)
            self._keep(index, part, *_sorted(labels, distances.clamp_(min=0)), near)
        return near

    def _keep(
        self, index: Tensor, part: slice, labels: Tensor, distances: Tensor, near: Nearest
    ) -> None:
        self.table.index_copy_(0, index[part], labels)
        for whole, piece in zip(near, (*labels.T[:2], *distances.T[:2]), strict=True):
            whole[part] = piece


def _can_stand_in(finder: Finder) -> bool:
    """Dot products in the rows' type must be at least as precise as the finder."""
    backend = finder.backends[0]
    coarse = isinstance(backend, Tiled) and backend.dtype.itemsize <= finder.rows.dtype.itemsize
    return coarse and not finder.blurs() and sparse.available()


def _sorted(labels: Tensor, distances: Tensor) -> tuple[Tensor, Tensor]:
    """Both, by distance. NumPy sorts short rows of integers several times sooner than torch."""
    (integer, _), low = BITS[distances.dtype], keys.low_bits(LENGTH)
    places = torch.arange(LENGTH, dtype=integer, device=labels.device)
    pairs = keys.numbered(distances, places, low)
    pairs.numpy().sort(1)
    return labels.gather(1, (pairs & low).long()), pairs.bitwise_and_(~low).view(distances.dtype)
