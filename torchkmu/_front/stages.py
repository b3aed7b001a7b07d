"""Codebooks in a chain, where each stage quantizes what the stages before it left over.

Rows are (codebooks, n, d) throughout: codebooks that stand side by side are one batch of problems.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkmu._entry.fit import fit
from torchkmu._entry.predict import predict

# A shared codebook changes the residuals that it was fitted to, so it is fitted again.
SHARED_REFITS = 3


class Stage(NamedTuple):
    """Centers (codebooks, k, d), and the rows (codebooks, k) that chose each."""

    centers: Tensor
    counts: Tensor


def fit_stages(rows: Tensor, sizes: list[int], metric: str, **options: Any) -> list[Stage]:
    """A stage for each size."""
    stages = []
    for k in sizes:
        result = fit(rows, k, metric=metric, **options)
        stages.append(Stage(result.centers, result.counts))
        if len(stages) < len(sizes):
            rows = _residual(rows, result.centers, result.labels)
    return stages


def fit_shared_stages(rows: Tensor, sizes: list[int], metric: str, **options: Any) -> list[Stage]:
    """The one codebook that serves every stage.

    It starts as a chain of small codebooks, which gives it codes at the scale of each stage, and
    is then fitted to what all the stages see.
    """
    k, depth = sizes[0], len(sizes)
    portions = [len(range(stage, k, depth)) for stage in range(min(k, depth))]
    centers = torch.cat([s.centers for s in fit_stages(rows, portions, metric, **options)], dim=1)
    for _ in range(SHARED_REFITS):
        seen = [residual for residual, _ in descend(rows, [centers] * depth, metric)]
        result = fit(torch.cat(seen, dim=1), k, metric=metric, init=centers, **options)
        centers = result.centers
    return [Stage(centers, result.counts / depth)]  # the moving averages move once a stage


def descend(rows: Tensor, chain: Iterable[Tensor], metric: str) -> Iterator[tuple[Tensor, Tensor]]:
    """For each stage's centers, the rows that it sees and their labels."""
    for centers in chain:
        labels = predict(rows, centers, metric, None, None)
        yield rows, labels
        rows = _residual(rows, centers, labels)


def _residual(rows: Tensor, centers: Tensor, labels: Tensor) -> Tensor:
    """With cosine too: vector-quantize-pytorch takes the unit code from the row as it is."""
    chosen = centers.take_along_dim(labels[..., None], dim=1)
    return rows.to(torch.promote_types(rows.dtype, centers.dtype)) - chosen
