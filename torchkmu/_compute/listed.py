"""Squared distances from rows (m,) to the centers that a `table` (n, c) lists for each row."""

import warnings
from collections.abc import Iterator
from functools import cache

import torch
from torch import Tensor

from torchkmu._compute.bags import Bags
from torchkmu._compute.indexing import take
from torchkmu._compute.rows import Rows, square_norm

# A part of the index, and its rows' labels and distances, which may round to below zero.
Parts = Iterator[tuple[slice, Tensor, Tensor]]


def about_origin(rows: Rows, index: Tensor, centers: Tensor, table: Tensor) -> Parts:
    """For any rows, from centered copies of them."""
    centers = centers - rows.origin[0]
    norms = square_norm(centers)
    for part, x in rows.tiles(index, 4 * table.shape[1]):
        labels = table.index_select(0, index[part])
        owners = torch.arange(len(x), device=x.device)
        products = dots(x.sub_(rows.origin[0]), owners, centers, labels)
        yield (
            part,
            labels,
            take(norms, labels).sub_(products, alpha=2).add_(square_norm(x)[:, None]),
        )


def about_zero(bags: Bags, index: Tensor, centers: Tensor, table: Tensor) -> Parts:
    """Straight from the data, which is quicker and a few bits coarser."""
    rows, norms = bags.rows, square_norm(centers)
    for part in rows.parts(index, 4 * table.shape[1]):
        which = index[part]
        labels = table.index_select(0, which)
        products = dots(rows.data, rows.locate(which), centers, labels)
        scales, squares = (take(t, which[:, None]) for t in (bags.scales, bags.squares))
        yield part, labels, take(norms, labels).addcmul_(products, scales, value=-2).add_(squares)


@cache
def available() -> bool:
    x = torch.tensor([[1, 2], [3, 4]], dtype=torch.float32, device="cpu")
    labels = torch.tensor([[1, 0], [1, 0]], dtype=torch.int32, device="cpu")
    try:
        with warnings.catch_warnings():  # torch calls sparse tensors a beta, once in a process
            warnings.filterwarnings("ignore", "Sparse CSR")
            return dots(x, torch.arange(2, device="cpu"), x, labels).tolist() == [
                [11, 5],
                [25, 11],
            ]
    except (AttributeError, RuntimeError, TypeError):
        return False


def dots(x: Tensor, owners: Tensor, centers: Tensor, labels: Tensor) -> Tensor:
    """Of each row `x[owners]` with its `centers[labels]`. The owners ascend.

    The labels do not, as the columns of a sparse matrix should. `available` tries that too.
    """
    first, last = int(owners[0]), int(owners[-1])
    x, products = x[first : last + 1], x.new_zeros(labels.numel())
    ends = (
        labels.new_zeros(len(x) + 1).index_fill_(0, owners - first + 1, labels.shape[1]).cumsum_(0)
    )
    wanted = torch.sparse_csr_tensor(
        ends,
        labels.flatten(),
        products,
        (len(x), len(centers)),
        device=x.device,
        check_invariants=False,
    )
    return torch.sparse.sampled_addmm(wanted, x, centers.T, out=wanted).values().view_as(labels)
