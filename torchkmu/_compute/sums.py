"""Sums by label that give the same bits every time."""

import torch
from torch import Tensor

from torchkmu._compute.hardware import BITS, Hardware


def add_by_label(totals: Tensor, labels: Tensor, values: Tensor, hardware: Hardware) -> Tensor:
    """Add each of `values` to its label's row of `totals`, in place. Shapes (k, ...), (m, ...)."""
    if not hardware.unordered_adds or len(values) == 0:
        return totals.index_add_(0, labels, values.to(totals.dtype))
    # Integer sums do not depend on their order. Each column's unit is the least power of two with
    # which no sum can overflow.
    integer, exponent = BITS[values.dtype]
    peak = torch.linalg.vector_norm(values, torch.inf, dim=0)
    unit = peak.mul_(2.0 ** (len(values).bit_length() - 61))
    unit.clamp_(min=torch.finfo(values.dtype).tiny).view(integer).bitwise_and_(exponent)
    fixed = torch.zeros_like(totals, dtype=torch.int64).index_add_(0, labels, (values / unit).long())
    return totals.addcmul_(fixed, unit)


def sum_by_label(labels: Tensor, values: Tensor, k: int, hardware: Hardware) -> Tensor:
    """The sum of `values` for each of k labels. Shape (k, ...)."""
    return add_by_label(values.new_zeros(k, *values.shape[1:]), labels, values, hardware)
