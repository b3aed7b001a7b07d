"""Kinds of indexing that torch's usual spelling is slow at."""

import numpy as np
import torch
from torch import Tensor


def take(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]`."""
    return values.index_select(0, index.flatten()).unflatten(0, index.shape)


def order_by(labels: Tensor, k: int) -> Tensor:
    """The stable order of labels below k, on a CPU. NumPy has a radix sort for short integers."""
    return torch.from_numpy(labels.numpy().astype(np.min_scalar_type(k)).argsort(kind="stable"))


def index_of(mask: Tensor) -> Tensor:
    """Where a flat mask is true. On a CPU, NumPy tells five times sooner."""
    return torch.from_numpy(mask.numpy().nonzero()[0]) if mask.is_cpu else mask.nonzero()[:, 0]
