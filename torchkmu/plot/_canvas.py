"""What every picture starts from: axes, a palette, and the rows as the fit saw them."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from torchkmu import Result

INK = "#1f2933"
KEPT = "#0072b2"  # blue and vermilion stay apart for color-blind readers
REWOUND = "#d55e00"
FAINT = "#c3c9d0"


def centers_of(result: Result) -> np.ndarray:
    if result.centers.ndim == 3:
        raise ValueError(
            f"A picture shows one problem, but this result holds {len(result.centers)}. "
            "Fit the one to draw by itself."
        )
    return as_array(result.centers)


def axes_for(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # only now, since it picks a back end and holds on to figures

    return pyplot.subplots(layout="constrained")[1]


def checked_rows(result: Result, X: Any) -> Any:
    """X as something to take rows from, not yet copied."""
    rows = X if isinstance(X, torch.Tensor) else np.asarray(X)
    d = result.centers.shape[-1]
    if rows.ndim != 2 or rows.shape[1] != d or not len(rows):
        raise ValueError(
            f"X has shape {tuple(rows.shape)}, but the result needs (n, {d}) with n at least 1. "
            "Pass the rows that were fitted."
        )
    return rows


def as_array(values: Any) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        return values.detach().cpu().double().numpy()
    return np.asarray(values, dtype=float)


def as_fitted(rows: Any, result: Result) -> np.ndarray:
    """In float64, and of unit length under the cosine metric."""
    rows = as_array(rows)
    if not np.isfinite(rows).all():
        raise ValueError("X holds NaN or infinity. Pass the rows that were fitted.")
    if result.metric != "cosine":
        return rows
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)
