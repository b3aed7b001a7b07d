"""Two kinds of indexing that torch's usual spelling is slow at."""

import torch
from torch import Tensor


def take(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]`."""
    return values.index_select(0, index.flatten()).unflatten(0, index.shape)


def index_of(mask: Tensor) -> Tensor:
    """Where a flat mask is true. On a CPU, NumPy tells five times sooner."""
    return torch.from_numpy(mask.numpy().nonzero()[0]) if mask.is_cpu else mask.nonzero()[:, 0]
