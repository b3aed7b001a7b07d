"""Sure labels from a coarse search: the centers that it cannot tell apart are measured again."""

import torch
from torch import Tensor

from torchkmu._compute.indexing import index_of
from torchkmu._compute.nearest import Plain
from torchkmu._compute.tiled import Tiled

# More contenders than this are rare, and each costs a reduction of every tile.
CONTENDERS = 5


def rerank(backend: Tiled, index: Tensor, centers: Tensor) -> tuple[Tensor, Tensor]:
    """For the rows (m,) of one problem: their labels, and which have too many contenders."""
    rows = backend.rows
    bounds = backend.bounds(index[None], centers[None], CONTENDERS)
    labels, floors, ceilings = (t[0] for t in bounds)
    contends = floors <= ceilings.amin(1, keepdim=True)
    crowded = contends[:, -1]
    close = index_of(contends[:, 1] & ~crowded)
    found, index, listed = labels[:, 0].clone(), index[close], labels[close]

    row, column = contends[close].nonzero().unbind(1)
    distances = floors.new_full(listed.shape, torch.inf)
    distances[row, column] = rows.distances(index[row], centers, listed[row, column])
    least, place = distances.min(1, keepdim=True)
    winners = listed.gather(1, place)[:, 0]

    rounding = 2 * (rows.d + 8) * torch.finfo(rows.dtype).eps
    tied = index_of((distances * (1 - rounding) <= least).sum(1) > 1)
    winners[tied] = Plain(rows).among(index[tied], centers, listed[tied])
    return found.index_copy_(0, close, winners), crowded
