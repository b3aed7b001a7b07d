"""Sure labels from a coarse search: the centers that it cannot tell apart are measured again."""

import torch
from torch import Tensor

from torchkmu._compute.indexing import index_of
from torchkmu._compute.nearest import Plain
from torchkmu._compute.tiled import Tiled

# More contenders than this are rare, and each costs a reduction of every tile.
CONTENDERS = 4


def rerank(backend: Tiled, index: Tensor, centers: Tensor) -> tuple[Tensor, Tensor]:
    """For the rows (m,) of one problem: their labels, and which have too many contenders."""
    rows = backend.rows
    bounds = backend.bounds(index[None], centers[None], CONTENDERS)
    labels, floors, ceilings = (t[:, 0].T for t in bounds)
    found, close = labels[:, 0].clone(), index_of(floors[:, 1] <= ceilings[:, 0])
    index, listed, floors = index[close], labels[close], floors[close]

    # The favorite's true distance is a ceiling that leaves half as many in the race.
    rounding = 2 * (rows.d + 8) * torch.finfo(rows.dtype).eps
    distances = floors.new_full(listed.shape, torch.inf)
    distances[:, 0] = rows.distances(index, centers, listed[:, 0])
    contends = floors[:, 1:] * (1 - rounding) <= distances[:, :1]
    row, column = contends.nonzero().unbind(1)
    distances[row, column + 1] = rows.distances(index[row], centers, listed[row, column + 1])
    least, place = distances.min(1, keepdim=True)
    winners = listed.gather(1, place)[:, 0]

    crowded = floors[:, -1] * (1 - rounding) <= least[:, 0]
    tied = index_of(((distances * (1 - rounding) <= least).sum(1) > 1) & ~crowded)
    winners[tied] = Plain(rows).among(index[tied], centers, listed[tied])
    return found.index_copy_(0, close, winners), close[crowded]
