"""Distances from one floating-point product."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchkmu._compute.nearest import Nearest
from torchkmu._compute.rows import Rows, square_norm
from torchkmu._compute.tiled import Tiled, reach

# oneDNN compiles a kernel for each new shape, so the number of rows is rounded up to a multiple of
# this. Below `ONEDNN_MIN_WORK` multiplications a call, its overhead outweighs its speed.
ONEDNN_ROWS = 128
ONEDNN_MIN_WORK = 1 << 21


class Floats(Tiled):
    """|x - c|^2 as the product of (x, |x|^2, 1) and (-2c, 1, |c|^2), about the rows' origin."""

    def __init__(self, rows: Rows, dtype: torch.dtype) -> None:
        super().__init__(rows)
        self.dtype = dtype

    def distances(
        self, index: Tensor, centers: Tensor, scale: Tensor | None
    ) -> Iterator[tuple[slice, Tensor]]:
        c = self._centered(centers.to(self.dtype, copy=True))
        norms = square_norm(c)[..., None]
        right = torch.cat([c.mul_(-2), torch.ones_like(norms), norms], 2)
        if scale is not None:
            right *= scale[..., None]
        for part, x in self.rows.tiles(index, centers.shape[1]):
            norms = square_norm(x := self._centered(x))[..., None]
            left = torch.cat([x, norms, torch.ones_like(norms)], 2)
            yield part, self.product(left, right).to(self.rows.dtype)

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        return left @ right.mT

    def product_error(self, index: Tensor, centers: Tensor, near: Nearest) -> Tensor:
        length = torch.empty_like(near.first)
        for part, x in self.rows.tiles(index):
            length[:, part] = torch.linalg.vector_norm(x.sub_(self.rows.origin), dim=2)
        rounding = (self.rows.d + 8) * torch.finfo(self.dtype).eps
        return (length + reach(length, near)).square_().mul_(rounding)

    def _centered(self, x: Tensor) -> Tensor:
        return x.to(self.dtype).sub_(self.rows.origin)


class OneDnn(Floats):
    """The float32 product as a 1 x 1 convolution.

    It beats `torch.mm` on processors that MKL neglects, and `set_float32_matmul_precision`, which
    makes `torch.mm` round to bfloat16, does not reach it.
    """

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows, torch.float32)

    @staticmethod
    def available() -> bool:
        conv = getattr(torch.backends.mkldnn, "conv", None)
        full_precision = getattr(conv, "fp32_precision", "none") in ("none", "ieee")
        return onednn_is_on() and full_precision and hasattr(torch, "mkldnn_convolution")

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        problems, m, width = left.shape
        if problems > 1 or m * right.numel() < ONEDNN_MIN_WORK:
            return left.double() @ right.double().mT
        if m % ONEDNN_ROWS:
            left = torch.nn.functional.pad(left, (0, 0, 0, -m % ONEDNN_ROWS))
        image = left.view(1, -1, 1, width).permute(0, 3, 1, 2)
        filters = right.view(-1, 1, 1, width).permute(0, 3, 1, 2)
        out = torch.mkldnn_convolution(image, filters, None, (0, 0), (1, 1), (1, 1), 1)
        return out.permute(0, 2, 3, 1)[:, :m, 0]


def onednn_is_on() -> bool:
    return torch.backends.mkldnn.is_available() and bool(torch.backends.mkldnn.enabled)
