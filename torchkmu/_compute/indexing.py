"""Kinds of indexing that torch lacks, or that its usual spelling is slow at."""

import numpy as np
import torch
from torch import Tensor


def take(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]`."""
    return values.index_select(0, index.flatten()).unflatten(0, index.shape)


def scattered(n: int, count: int, device: torch.device) -> Tensor:
    """About `count` places below n, in order and evenly spread. They are the same every time.

    Even steps would not do. Among sequences they could all fall on the first token of one.
    """
    step = max(1, n // count)
    offsets = np.random.default_rng(0).integers(step, size=n // step)
    return torch.from_numpy(offsets + step * np.arange(len(offsets))).to(device)


def order_by(labels: Tensor, k: int) -> Tensor:
    """The stable order of labels below k, on a CPU. NumPy has a radix sort for short integers."""
    return torch.from_numpy(labels.numpy().astype(np.min_scalar_type(k)).argsort(kind="stable"))


def in_blocks(labels: Tensor, k: int, size: int) -> tuple[Tensor, Tensor]:
    """Rows into blocks of one label, on a CPU. Returns each block's label and each row's place."""
    counts = labels.bincount(minlength=k)
    padding = -counts % size
    order = order_by(labels, k)
    ranks = torch.empty_like(order).scatter_(0, order, torch.arange(len(order), device="cpu"))
    owners = torch.repeat_interleave((counts + padding) // size)
    return owners, ranks.add_(take(padding.cumsum(0) - padding, labels))


def index_of(mask: Tensor) -> Tensor:
    """Where a flat mask is true. On a CPU, NumPy tells five times sooner."""
    return torch.from_numpy(mask.numpy().nonzero()[0]) if mask.is_cpu else mask.nonzero()[:, 0]
