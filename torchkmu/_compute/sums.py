"""Sums and minima by label that give the same bits every time."""

import torch
from torch import Tensor

from torchkmu._compute.hardware import BITS, Hardware

# A CPU adds rows of fewer values than this several times sooner a column at a time, in the same
# order, if there are this many.
FEW_COLUMNS, MIN_ROWS = 16, 1024


def add_by_label(totals: Tensor, labels: Tensor, values: Tensor, hardware: Hardware) -> Tensor:
    """Add each of `values` to its label's row of `totals`, in place. Shapes (k, ...), (m, ...)."""
    if hardware.unordered_adds:
        return _add_as_integers(totals, labels, values)
    values, short = values.to(totals.dtype), values.ndim == 2 and values.shape[1] < FEW_COLUMNS
    if short and values.is_cpu and len(values) >= max(MIN_ROWS, len(totals)):
        columns = totals.T.contiguous()  # or threads would share its cache lines
        return totals.copy_(columns.scatter_add_(1, labels.expand(len(columns), -1), values.T).T)
    return totals.index_add_(0, labels, values)


def sum_by_label(labels: Tensor, values: Tensor, k: int, hardware: Hardware) -> Tensor:
    """The sum of `values` for each of k labels. Shape (k, ...)."""
    return add_by_label(values.new_zeros(k, *values.shape[1:]), labels, values, hardware)


def least_by_label(labels: Tensor, values: Tensor, k: int) -> Tensor:
    """The least of `values` for each of k labels, or infinity. Shape (k,)."""
    return values.new_full((k,), torch.inf).scatter_reduce_(0, labels, values, "amin")


def _add_as_integers(totals: Tensor, labels: Tensor, values: Tensor) -> Tensor:
    """Integer sums do not depend on their order.

    Each sum gets its own unit, the least power of two with which it cannot overflow, so that a wild
    value costs the other sums no digits.
    """
    (integer, exponent), headroom = BITS[values.dtype], 2.0 ** (len(values).bit_length() - 61)
    owners = labels.view(-1, *[1] * (values.ndim - 1)).expand_as(values)
    peaks = values.new_full(totals.shape, torch.finfo(values.dtype).tiny / headroom)
    units = peaks.scatter_reduce_(0, owners, values.abs(), "amax").mul_(headroom)
    units.view(integer).bitwise_and_(exponent)
    whole = (values / units.index_select(0, labels)).long()
    return totals.addcmul_(whole.new_zeros(totals.shape).index_add_(0, labels, whole), units)
