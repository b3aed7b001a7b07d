"""Pictures of the search: the SSE round by round, and what each center is worth."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchkmu import Result
from torchkmu.plot._canvas import (
    FAINT,
    INK,
    KEPT,
    REWOUND,
    as_array,
    as_fitted,
    axes_for,
    centers_of,
    checked_rows,
)

CHUNK = 2**22  # distances or coordinates held at once: 32 MB


def history(result: Result, *, ax: Axes | None = None) -> Axes:
    """The SSE that each round reached, with the rewound rounds crossed. Round 0 is the start."""
    centers_of(result)  # refuses a batch
    ax = axes_for(ax)
    sse = np.array([float(result.initial_sse), *(r.sse for r in result.history)])
    kept = np.array([True, *(r.accepted for r in result.history)])
    rounds = np.arange(len(sse))
    best = np.minimum.accumulate(np.where(kept, sse, np.inf))
    ax.plot(rounds, best, drawstyle="steps-post", color=KEPT, lw=1)
    ax.scatter(rounds[kept], sse[kept], s=18, color=KEPT, label="kept")
    ax.scatter(rounds[~kept], sse[~kept], s=24, color=REWOUND, marker="x", label="rewound")
    ax.axhline(float(result.sse), color=INK, lw=0.8, ls=":", label="result")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="round", ylabel="SSE")
    ax.legend(fontsize="small")
    return ax


def utility(result: Result, X: Any, *, weights: Any = None, ax: Axes | None = None) -> Axes:
    """Each center's utility against its error, over all rows of X.

    The paper's next jump would take the lowest point to the one farthest right. With k=1 there
    is no utility, and nothing is drawn.
    """
    errors, utilities = _errors_and_utilities(result, X, weights)
    ax = axes_for(ax)
    ax.set(xlabel="error: the SSE of its rows", ylabel="utility: the rise in SSE without it")
    if len(errors) == 1:
        return ax
    ax.scatter(errors, utilities, s=18, color=FAINT, ec=INK, lw=0.4)
    marks = [
        (utilities.argmin(), "least useful", REWOUND, "v"),
        (errors.argmax(), "largest error", KEPT, ">"),
    ]
    for i, meaning, color, marker in marks:
        label = f"{meaning}: center {i}"
        ax.scatter(errors[i], utilities[i], s=70, color=color, marker=marker, label=label)
    ax.update_datalim([(0, 0)])
    ax.legend(fontsize="small")
    return ax


def _errors_and_utilities(result: Result, X: Any, weights: Any) -> np.ndarray:
    """(2, k), in float64."""
    centers, rows = centers_of(result), checked_rows(result, X)
    weights = np.ones(len(rows)) if weights is None else as_array(weights)
    if weights.shape != (len(rows),):
        raise ValueError(f"weights has shape {weights.shape}, but X needs ({len(rows)},).")
    k, middle = len(centers), centers.mean(0)
    sums = np.zeros((2, k))
    step = max(1, CHUNK // max(centers.shape))
    for start in range(0, len(rows), step):
        chunk = slice(start, start + step)
        squared, labels = _two_nearest(as_fitted(rows[chunk], result) - middle, centers - middle)
        sums[0] += np.bincount(labels, weights[chunk] * squared[:, 0], k)
        sums[1] += np.bincount(labels, weights[chunk] * (squared[:, -1] - squared[:, 0]), k)
    return sums


def _two_nearest(rows: np.ndarray, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distances = torch.cdist(torch.from_numpy(rows), torch.from_numpy(centers))
    nearest = distances.topk(min(2, len(centers)), largest=False)
    return nearest.values.square().numpy(), nearest.indices[:, 0].numpy()
