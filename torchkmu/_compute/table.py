"""All distances between the rows and a few points."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchkmu._compute.rows import Rows, square_norm


class DistanceTable:
    """For many calls with few points each. If there is room, the rows are prepared only once."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.dtype = rows.hardware.wide
        fits = len(rows) * (rows.d + 2) * self.dtype.itemsize <= rows.room
        self.kept = list(self._tiles()) if fits else None

    def __call__(self, points: Tensor) -> Tensor:
        """Squared distances (B, m, n) to points (B, m, d)."""
        p = points.to(self.dtype) - self.rows.origin
        norms = square_norm(p)[..., None]
        left = torch.cat([-2 * p, torch.ones_like(norms), norms], 2)
        out = left.new_empty((*left.shape[:2], self.rows.n))
        for part, right in self.kept or self._tiles():
            out[..., part] = left @ right
        return out.clamp_(min=0)

    def _tiles(self) -> Iterator[tuple[slice, Tensor]]:
        for part, x in self.rows.tiles(self.rows.span(0, self.rows.n)):
            norms = square_norm(x := x.to(self.dtype).sub_(self.rows.origin))[..., None]
            yield part, torch.cat([x, norms, torch.ones_like(norms)], 2).mT.contiguous()
