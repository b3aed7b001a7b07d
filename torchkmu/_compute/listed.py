"""Squared distances from rows (m,) to the centers that a `table` (n, c) lists for each row."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchkmu._compute.bags import Bags
from torchkmu._compute.indexing import take
from torchkmu._compute.rows import Rows, square_norm
from torchkmu._compute.sparse import dots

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
