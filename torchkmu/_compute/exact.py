"""Labels that are surely right: what one back end cannot be sure of goes to the next."""

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.finder import Finder
from torchkmu._compute.floats import Floats
from torchkmu._compute.indexing import index_of, scattered
from torchkmu._compute.int8 import Int8
from torchkmu._compute.narrow import Narrow
from torchkmu._compute.rerank import CONTENDERS, rerank
from torchkmu._compute.rows import GLANCE_ROWS
from torchkmu._compute.tiled import Tiled

# With this many rows left for the slow back ends, it pays to look for copies among the centers.
MANY_CLOSE_CALLS = 4096
# With fewer centers than this, rounding a row to int8 costs more than its one product saves.
ROUNDING_MIN_K = 256
# Short rows save too little to pay for the contenders that int8 leaves: k * d^2 has to be this
# much, or the second number if the rows are yet to be rounded.
KEPT_MIN_SIZE, ROUNDING_MIN_SIZE = 2e6, 6e6
# Nor does int8 pay if it passes on over this share of the rows, as with heavy tails or a few large
# columns. On a CPU, float32 does not with the second share, as where tight groups lie far apart.
MAX_PASSED_ON = {torch.uint8: 0.2, torch.float32: 0.4}
# A glance tells, and is worth its time from this many rows on.
MIN_PROBED_ROWS = 20_000


def exact_labels(finder: Finder, index: Tensor, centers: Tensor) -> Tensor:
    """They are the same whichever back end begins, so that is a matter of speed alone."""
    for backend in finder.backends:
        if isinstance(backend, Floats):
            backend.keeps = False  # no search follows that would reuse the rows
    rung = 0
    while _next_is_quicker(finder, rung, index, centers):
        rung += 1
    return _labels(finder, rung, index, centers, crowded=isinstance(finder.backends[rung], Narrow))


def skips_int8(finder: Finder, centers: Tensor) -> bool:
    """Whether the finder searches in int8, but its rows' exact labels would begin in floats."""
    in_int8 = isinstance(finder.backends[0], Int8)
    return in_int8 and _next_is_quicker(finder, 0, finder.rows.index, centers)


def _next_is_quicker(finder: Finder, rung: int, index: Tensor, centers: Tensor) -> bool:
    backend, k = finder.backends[rung], len(centers) // finder.rows.problems
    if not (index.is_cpu and isinstance(backend, Tiled) and backend.dtype in MAX_PASSED_ON):
        return False
    if isinstance(backend, Int8):
        if backend.finer.dtype != torch.float32:
            return False
        if not _int8_may_pay(backend, k):
            return True
    if len(index) < MIN_PROBED_ROWS or k == 1:
        return False
    glance = index[scattered(len(index), GLANCE_ROWS, index.device)]
    _, close = _attempt(finder, rung, glance, centers, crowded=isinstance(backend, Narrow))
    return len(close) > MAX_PASSED_ON[backend.dtype] * len(glance)


def _int8_may_pay(backend: Int8, k: int) -> bool:
    size = k * backend.rows.d**2
    if backend.keeps:
        return size >= KEPT_MIN_SIZE
    return k >= ROUNDING_MIN_K and size >= ROUNDING_MIN_SIZE


def _labels(finder: Finder, rung: int, index: Tensor, centers: Tensor, *, crowded: bool) -> Tensor:
    """From that back end on. It is `crowded` if many rows will be close calls for it."""
    if rung + 1 == len(finder.backends) or len(centers) == finder.rows.problems or not len(index):
        return finder.search(rung, index, centers, None).labels
    labels, close = _attempt(finder, rung, index, centers, crowded=crowded)
    if len(close):
        labels.index_copy_(0, close, _decide(finder, rung + 1, index[close], centers))
    return labels


def _attempt(
    finder: Finder, rung: int, index: Tensor, centers: Tensor, *, crowded: bool
) -> tuple[Tensor, Tensor]:
    """Labels, and which of them the back end cannot be sure of."""
    backend = finder.backends[rung]
    listable = finder.rows.problems == 1 and len(centers) > CONTENDERS
    if crowded and listable and isinstance(backend, Tiled):
        return rerank(backend, index, centers)
    near = finder.search(rung, index, centers, None)
    error = finder.error(rung, index, centers, near)
    return near.labels, index_of(near.second - near.first < 2 * error)


def _decide(finder: Finder, rung: int, index: Tensor, centers: Tensor) -> Tensor:
    """Copies of a center make a close call of all its rows, which no precision settles."""
    precise = rung + 2 >= len(finder.backends)
    if not precise or finder.rows.problems > 1 or len(index) < MANY_CLOSE_CALLS:
        return _labels(finder, rung, index, centers, crowded=True)
    _, kept = np.unique(centers.cpu().numpy(), axis=0, return_index=True)
    firsts = torch.from_numpy(np.sort(kept)).to(index.device)
    return firsts[_labels(finder, rung, index, centers[firsts], crowded=True)]
