"""The weights of rows. They stay as they were given, since a copy would grow with the data."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkmu._compute.indexing import take

# Dividing by a power of two is exact on any device, if it lies between this and its inverse.
LEAST_UNIT = 2.0**-100


class Weights(NamedTuple):
    """Those of B problems, n each. They may be the caller's memory.

    Attributes:
        given: (B, n). Any real dtype and strides, on any device or in a file.
        mask: (B, n), on the same device. If given, the other rows have weight zero.
        unit: A power of two that weights are divided by.
    """

    given: Tensor
    mask: Tensor | None = None
    unit: float = 1.0

    def masked(self, mask: Tensor) -> "Weights":
        return self._replace(mask=mask.to(self.given.device))

    def of_problems(self, problems: slice) -> "Weights":
        mask = None if self.mask is None else self.mask[problems]
        return self._replace(given=self.given[problems], mask=mask)

    def read(self, index: Tensor | None = None) -> Tensor:
        """Those of some rows, or all (B * n,), as floats of at least 32 bits."""
        values = _at(self.given, index)
        if self.mask is not None:
            values = values * _at(self.mask, index)
        if not LEAST_UNIT < self.unit < 1 / LEAST_UNIT:
            values = values.cpu().double()
        values = values if values.dtype == torch.float64 else values.float()
        return values if self.unit == 1 else values / self.unit


def _at(table: Tensor, index: Tensor | None) -> Tensor:
    if index is None:
        return table.contiguous().view(-1)
    index, n = index.to(table.device), table.shape[1]
    if len(table) == 1 or table.is_contiguous():
        return take(table.view(-1), index)
    return table[index // n, index % n]  # as where a batch shares its weights
