"""Products with rows where they lie in a CPU's memory, by way of sparse matrices."""

import warnings
from functools import cache

import torch
from torch import Tensor

# MKL finds a row of the dense side by a 32-bit offset, and crashes the process beyond that.
MAX_DENSE_VALUES = 2**31 - 1


@cache
def available() -> bool:
    """Sparse matrices are in beta, so their products are tried on values with a known answer."""
    x = torch.tensor([[1, 2], [3, 4]], dtype=torch.float32, device="cpu")
    labels = torch.tensor([[1, 0], [1, 0]], dtype=torch.int32, device="cpu")
    both, wide = torch.arange(2, device="cpu"), x.double()
    try:
        with warnings.catch_warnings():  # torch says that it is a beta, once in a process
            warnings.filterwarnings("ignore", "Sparse CSR")
            products = dots(x, both, x, labels), _sums(wide, both.flip(0), wide[0], both[:1])
    except (AttributeError, RuntimeError, TypeError):
        return False
    return [p.tolist() for p in products] == [[[11, 5], [25, 11]], [[5, 8]]]


def dots(x: Tensor, owners: Tensor, centers: Tensor, labels: Tensor) -> Tensor:
    """Of each row `x[owners]` with its `centers[labels]`. The owners ascend."""
    first, last = int(owners[0]), int(owners[-1])
    x, products = x[first : last + 1], x.new_zeros(labels.numel())
    ends = (
        labels.new_zeros(len(x) + 1).index_fill_(0, owners - first + 1, labels.shape[1]).cumsum_(0)
    )
    wanted = _matrix(ends, labels.flatten(), products, len(centers))
    return torch.sparse.sampled_addmm(wanted, x, centers.T, out=wanted).values().view_as(labels)


def summed(table: Tensor, index: Tensor, factors: Tensor, starts: Tensor) -> Tensor:
    """The sums of `table[index]` times `factors`, in bags that begin at these places of the index.

    `embedding_bag` is tuned for float32 alone. In float64 it takes three times as long.
    """
    if table.dtype == torch.float64 and table.numel() <= MAX_DENSE_VALUES and available():
        return _sums(table, index, factors, starts)
    bag = torch.nn.functional.embedding_bag
    return bag(index, table, starts, mode="sum", per_sample_weights=factors)


def _sums(table: Tensor, index: Tensor, factors: Tensor, starts: Tensor) -> Tensor:
    ends = torch.cat([starts, starts.new_full((1,), len(index))])
    return _matrix(ends, index, factors, len(table)) @ table


def _matrix(ends: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    """The columns of a row need not ascend, as torch says they should. `available` tries that."""
    shape = (len(ends) - 1, width)
    return torch.sparse_csr_tensor(
        ends, columns, values, shape, device=values.device, check_invariants=False
    )
