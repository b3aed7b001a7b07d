"""All distances between the rows and a few points, or among those."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchkmu._compute.nearest import DIRECTLY
from torchkmu._compute.noise import MAX_NOISE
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

    def directly(self, points: Tensor) -> Tensor:
        """The same by differences, which is slower and loses no digits."""
        p = points.to(self.dtype)
        out = p.new_empty((*p.shape[:2], self.rows.n))
        for part, x in self.rows.tiles(self.rows.span(0, self.rows.n)):
            out[..., part] = torch.cdist(p, x.to(self.dtype), compute_mode=DIRECTLY)
        return out.square_()

    def blurs(self, errors: Tensor) -> bool:
        """Whether its rounding matters beside these errors of all rows, as with wild ones."""
        rows = self.rows
        lengths = rows.lengths(rows.span(0, rows.n)).to(self.dtype)
        noise = lengths.square_().mul_(torch.finfo(self.dtype).eps * rows.d**0.5)
        excess = (noise - MAX_NOISE * errors.view_as(noise)) * rows.weights.view_as(noise)
        return bool((rows.team.sum(excess.sum(1)) > 0).any())

    def _tiles(self) -> Iterator[tuple[slice, Tensor]]:
        for part, x in self.rows.tiles(self.rows.span(0, self.rows.n)):
            norms = square_norm(x := x.to(self.dtype).sub_(self.rows.origin))[..., None]
            yield part, torch.cat([x, norms, torch.ones_like(norms)], 2).mT.contiguous()


def gaps_among(points: Tensor, tolerance: Tensor) -> Tensor:
    """Squared distances (B, m, m) between points (B, m, d).

    They are by differences if a product could miss a point's `tolerance` (B, m). Zero means none.
    """
    moved = points - points[:, :1]
    norms = square_norm(moved)[..., None]
    noise = norms[..., 0] * (4 * torch.finfo(points.dtype).eps * points.shape[2] ** 0.5)
    if ((noise > tolerance) & (tolerance > 0)).any():
        return torch.cdist(points, points, compute_mode=DIRECTLY).square_()
    return torch.baddbmm(norms + norms.mT, moved, moved.mT, alpha=-2)
