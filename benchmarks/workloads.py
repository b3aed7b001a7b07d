"""The problems that contenders are compared on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from benchmarks import datasets


class Workload(NamedTuple):
    """`held_out` gives rows of the same kind that the fit does not see."""

    rows: Callable[[], np.ndarray]
    k: int
    held_out: Callable[[], np.ndarray] | None = None


MAIN = {
    "propulsion": Workload(datasets.propulsion, 410),
    "patches": Workload(datasets.patches, 512, lambda: datasets.patches(4096)),
    "batch": Workload(
        lambda: datasets.embeddings()[:16384].copy(), 1024, lambda: datasets.embeddings()[16384:]
    ),
    "images": Workload(datasets.images, 256, lambda: datasets.images("t10k")),
    "embeddings": Workload(datasets.embeddings, 1024),
}
OTHER = {
    "small-batch": Workload(
        lambda: datasets.embeddings()[:2048].copy(), 1024, lambda: datasets.embeddings()[2048:]
    ),
    "hidden-states": Workload(datasets.hidden_states, 256),
    "tokens": Workload(datasets.tokens, 512),
    "repeats": Workload(datasets.repeats, 512),
    "heavy-tails": Workload(datasets.heavy_tails, 256),
    "loud-rows": Workload(datasets.loud_rows, 128),
    "tailed-groups": Workload(datasets.tailed_groups, 64),
    "one-gaussian": Workload(datasets.one_gaussian, 512),
    "manifold": Workload(datasets.manifold, 256),
    "rare-clusters": Workload(datasets.rare_clusters, 24),
    "many-groups": Workload(datasets.many_groups, 256),
    "small-groups": Workload(datasets.small_groups, 256),
    "few-groups": Workload(datasets.few_groups, 10),
    "unequal-groups": Workload(datasets.unequal_groups, 256),
    "words": Workload(datasets.words, 128),
    "noise": Workload(datasets.noise, 512),
    "many-rows": Workload(datasets.many_rows, 128),
    "points": Workload(datasets.points, 4096),
    "equal-blobs": Workload(lambda: datasets.equal_blobs()[0], 100),
    "unequal-blobs": Workload(lambda: datasets.unequal_blobs()[0], 100),
}
WORKLOADS = MAIN | OTHER


def sse(X: np.ndarray, centers: np.ndarray) -> float:
    """In float64 over all rows, whatever a contender says of itself."""
    c = torch.tensor(centers, dtype=torch.float64)
    chunks = (torch.tensor(X[i : i + 2048], dtype=torch.float64) for i in range(0, len(X), 2048))
    return sum(float(torch.cdist(x, c).amin(1).square().sum()) for x in chunks)
