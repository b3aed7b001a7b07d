"""Sure labels from a coarse search: the centers that it cannot tell apart are measured again."""

import torch
from torch import Tensor

from torchkmu._compute.nearest import Nearest
from torchkmu._compute.tiled import Tiled

# More contenders than this are rare, and each costs a reduction of every tile.
CONTENDERS = 5


def rerank(backend: Tiled, index: Tensor, centers: Tensor) -> tuple[Nearest, Tensor]:
    """For the rows (m,) of one problem: their nearest centers, and which are still in doubt."""
    rows = backend.rows
    labels, distances = (t[0] for t in backend.least(index[None], centers[None], None, CONTENDERS))
    farthest = Nearest(*labels[:, [0, -1]].T[:, None], *distances[:, [0, -1]].T[:, None])
    error = backend.error(index[None], centers[None], farthest)[0]
    contends = distances <= (distances[:, 0] + 2 * error)[:, None]
    row, column = (contends & contends[:, 1:2] & ~contends[:, -1:]).nonzero().unbind(1)
    distances[row, column] = rows.distances(index[row], centers, labels[row, column])
    order = distances.where(contends, torch.inf).sort(stable=True).indices[:, :2]
    near = Nearest(
        *labels.gather(1, order).T.contiguous(), *distances.gather(1, order).T.contiguous()
    )
    rounding = 2 * (rows.d + 8) * torch.finfo(rows.dtype).eps
    tied = contends[:, 1] & (near.second - near.first <= rounding * near.second)
    return near, tied | contends[:, -1]
