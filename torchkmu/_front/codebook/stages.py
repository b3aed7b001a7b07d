"""Codebooks in a chain, where each stage quantizes what the stages before it left over."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkmu._entry.fit import fit
from torchkmu._entry.predict import predict

# A shared codebook changes the residuals that it was fitted to, so it is fitted again.
SHARED_REFITS = 3


class Stage(NamedTuple):
    """One stage of several codebooks side by side: (codebooks, k, d) and (codebooks, k)."""

    centers: Tensor
    counts: Tensor


def fit_stages(rows: Tensor, sizes: list[int], metric: str, **options: Any) -> list[Stage]:
    """A stage for each size. `rows` is (codebooks, n, d)."""
    stages = []
    for k in sizes:
        result = fit(rows, k, metric=metric, **options)
        stages.append(Stage(result.centers, result.counts))
        if len(stages) < len(sizes):
            rows = _residual(rows, result.centers, result.labels)
    return stages


def fit_shared_stages(rows: Tensor, sizes: list[int], metric: str, **options: Any) -> list[Stage]:
    """The one codebook that serves every stage. It sees the residuals of them all."""
    k, depth = sizes[0], len(sizes)
    portions = [len(codes) for codes in torch.arange(k, device="cpu").tensor_split(min(k, depth))]
    centers = torch.cat([s.centers for s in fit_stages(rows, portions, metric, **options)], dim=1)
    for _ in range(SHARED_REFITS):
        seen = [rows]
        while len(seen) < depth:
            labels = predict(seen[-1], centers, metric, None, None)
            seen.append(_residual(seen[-1], centers, labels))
        result = fit(torch.cat(seen, dim=1), k, metric=metric, init=centers, **options)
        centers = result.centers
    return [Stage(centers, result.counts / depth)]  # the averages move once a stage


def _residual(rows: Tensor, centers: Tensor, labels: Tensor) -> Tensor:
    """With cosine too, the library takes the unit code from the row as it is."""
    return rows - centers.take_along_dim(labels[..., None], dim=1)
