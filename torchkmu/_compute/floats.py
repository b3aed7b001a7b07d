"""Distances from one floating-point product."""

import torch
from torch import Tensor

from torchkmu._compute import onednn
from torchkmu._compute.nearest import Nearest
from torchkmu._compute.rows import Rows, square_norm
from torchkmu._compute.tiled import Tiled, Tiles, reach

# Below this many multiplications a call, oneDNN's overhead outweighs its speed.
ONEDNN_MIN_WORK = 1 << 21


class Floats(Tiled):
    """|x - c|^2 as the product of (x, |x|^2, 1) and (-2c, 1, |c|^2), about the rows' origin."""

    def __init__(self, rows: Rows, dtype: torch.dtype) -> None:
        super().__init__(rows)
        self.dtype = dtype

    def distances(self, index: Tensor, centers: Tensor, scale: Tensor | None) -> Tiles:
        c = self._centered(centers.to(self.dtype, copy=True))
        norms = square_norm(c)[..., None]
        right = torch.cat([c.mul_(-2), torch.ones_like(norms), norms], 2)
        if scale is not None:
            right *= scale[..., None]
        k, d = centers.shape[1:]
        for span, x in self.rows.tiles(index, min(k, 2 * d)):  # short rows, for many tiles at once
            norms = square_norm(x := self._centered(x))[..., None]
            left = torch.cat([x, norms, torch.ones_like(norms)], 2)
            for part in self.rows.parts(index[:, span], max(k, d)):
                place = slice(span.start + part.start, span.start + part.stop)
                yield place, self.product(left[:, part], right).to(self.rows.dtype)

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        return left @ right.mT

    def product_error(self, index: Tensor, centers: Tensor, near: Nearest) -> Tensor:
        length = self.rows.lengths(index)
        rounding = (self.rows.d + 8) * torch.finfo(self.dtype).eps
        return (length + reach(length, near)).square_().mul_(rounding)

    def _centered(self, x: Tensor) -> Tensor:
        return x.to(self.dtype).sub_(self.rows.origin)


class OneDnn(Floats):
    """float32 on a CPU. Small products go by float64, which no global setting can make coarser."""

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows, torch.float32)

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        if left[0].numel() * right.shape[1] < ONEDNN_MIN_WORK:
            return left.double() @ right.double().mT
        tiles = list(map(onednn.float_product, left, right))
        return torch.stack(tiles) if len(tiles) > 1 else tiles[0][None]
