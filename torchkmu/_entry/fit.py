"""The main call."""

from collections.abc import Callable
from typing import Any

import torch

from torchkmu._entry.job import run
from torchkmu._entry.request import Request
from torchkmu._entry.result import Progress, Result


def fit(
    X: Any,
    k: int,
    *,
    effort: str = "balanced",
    metric: str = "euclidean",
    weights: Any = None,
    init: Any = "k-means++",
    n_init: int = 1,
    retries: int = 2,
    seed: int | torch.Generator | None = None,
    max_time: float | None = None,
    device: torch.device | str | None = None,
    memory_limit: int | None = None,
    group: Any = None,
    progress: bool | None = None,
    callback: Callable[[Progress], Any] | None = None,
) -> Result:
    """Cluster the rows of X around k centers, by k-means-u* with many jumps a round.

    Args:
        X: (n, d), or (B, n, d) for B independent problems. A tensor, an array (memory-mapped too),
            a data frame or nested lists. It is never written to.
        k: The number of centers.
        effort: "fast", "balanced" or "best".
        metric: "euclidean", or "cosine" for unit rows and unit centers. Under "cosine" a zero row
            gets a label but counts for nothing.
        weights: One for each row. Zero masks a row.
        init: "k-means++", "greedy-k-means++", "random", or centers (k, d) to go on from.
        n_init: How many seedings to try before the jumps.
        retries: How many single jumps in a row may fail before the search ends.
        seed: An int or a `torch.Generator`. None draws one from torch's global generator.
        max_time: Seconds, after which the best so far is returned.
        device: Where to compute. By default, where X is. Results go to where X is.
        memory_limit: Bytes of working memory, beyond the input and the result.
        group: A `torch.distributed` process group, of which X is this rank's shard.
        progress: Whether to show a bar. None shows one at a terminal or in a notebook, once the fit
            takes a while.
        callback: Called with a `Progress` after each round. It returns True to stop the fit.
    """
    request = Request(
        X=X,
        k=k,
        init=init,
        n_init=n_init,
        retries=retries,
        metric=metric,
        weights=weights,
        seed=seed,
        paper=False,
        effort=effort,
        max_time=max_time,
        device=device,
        memory_limit=memory_limit,
        group=group,
        progress=progress,
        callback=callback,
    )
    return run(request)
