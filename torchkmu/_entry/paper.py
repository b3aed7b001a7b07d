"""The four algorithms of Fritzke's paper, as printed: one jump at a time, Lloyd to convergence.

Their arguments mean what those of `fit` do.
"""

from typing import Any

import torch

from torchkmu._entry.job import run
from torchkmu._entry.request import Request
from torchkmu._entry.result import Result


def kmeans(
    X: Any,
    k: int,
    *,
    init: Any = "random",
    n_init: int = 1,
    metric: str = "euclidean",
    weights: Any = None,
    seed: int | torch.Generator | None = None,
) -> Result:
    """Lloyd's algorithm from random rows."""
    return run(Request(X, k, init, n_init, 0, metric, weights, seed, jumps=False))


def kmeans_pp(
    X: Any,
    k: int,
    *,
    init: Any = "greedy-k-means++",
    n_init: int = 10,
    metric: str = "euclidean",
    weights: Any = None,
    seed: int | torch.Generator | None = None,
) -> Result:
    """k-means++: the best of `n_init` runs of Lloyd's algorithm from seeds that are spread out.

    `init="k-means++"` is plain D^2 sampling, whose expected SSE is within 8 (ln k + 2) times the
    least possible. The greedy default does better in practice, without that bound.
    """
    return run(Request(X, k, init, n_init, 0, metric, weights, seed, jumps=False))


def kmeans_u(
    X: Any,
    k: int,
    *,
    init: Any = "greedy-k-means++",
    n_init: int = 10,
    metric: str = "euclidean",
    weights: Any = None,
    seed: int | torch.Generator | None = None,
) -> Result:
    """k-means-u: k-means++, then jumps until one fails."""
    return run(Request(X, k, init, n_init, 0, metric, weights, seed))


def kmeans_u_star(
    X: Any,
    k: int,
    *,
    init: Any = "greedy-k-means++",
    n_init: int = 10,
    retries: int = 2,
    metric: str = "euclidean",
    weights: Any = None,
    seed: int | torch.Generator | None = None,
) -> Result:
    """k-means-u*: as k-means-u, but a jump that fails is rewound and tried `retries` more times."""
    return run(Request(X, k, init, n_init, retries, metric, weights, seed))
