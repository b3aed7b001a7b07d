"""Pictures in the space of the data: the clusters, and the jumps."""

from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import FancyArrowPatch

from torchkmu import Result
from torchkmu.plot._canvas import (
    FAINT,
    INK,
    KEPT,
    as_array,
    as_fitted,
    axes_for,
    centers_of,
    checked_rows,
)
from torchkmu.plot._plane import Plane, color_apart, plane_for, voronoi

MOST_ROWS = 20_000  # more only hide each other
MOST_ARROWS = 24  # more make a tangle
MOST_STRETCH = 4  # a view more oblong than this gives up equal scales, or it would be a sliver
PALETTE = np.delete(colormaps["tab10"](range(10)), 7, axis=0)  # without its gray


def clusters(result: Result, X: Any, *, ax: Axes | None = None) -> Axes:
    """The rows of X colored by label, the centers, and their Voronoi cells.

    With d > 2 all is projected onto the plane in which the centers spread most. The cells are
    then those of the projected centers, so a row may lie outside the cell of its color.
    """
    centers, rows = centers_of(result), _sample(result, X)
    plane = plane_for(centers, rows)
    ax, points, centers = axes_for(ax), plane(rows), plane(centers)
    cells, neighbors = voronoi(centers, points)
    colors = PALETTE[color_apart(neighbors, len(PALETTE))]
    tints = colors * [1, 1, 1, 0.1]
    ax.add_collection(PolyCollection(cells, fc=tints, ec=FAINT, lw=0.6, zorder=0), autolim=False)
    _scatter(ax, points, colors[result.predict(rows).numpy()], centers)
    _label(ax, X, np.vstack([points, centers]))
    return ax


def jumps(result: Result, X: Any, *, ax: Axes | None = None) -> Axes:
    """An arrow for each kept jump, from where a center was least useful to the cluster it split.

    The arrows lie over the rows of X and the final centers, in the plane that `clusters` uses.
    At most the first 24 are drawn.
    """
    centers, rows = centers_of(result), _sample(result, X)
    plane = plane_for(centers, rows)
    ax, points, centers = axes_for(ax), plane(rows), plane(centers)
    _scatter(ax, points, FAINT, centers)
    sources, targets = _kept_jumps(result, plane)
    for source, target in zip(sources, targets, strict=True):
        style: dict[str, Any] = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.15"}
        ax.add_artist(
            FancyArrowPatch(source, target, mutation_scale=12, color=KEPT, zorder=4, **style)
        )
    kept = sum(r.jumps for r in result.history if r.accepted)
    caption = f"{len(sources)} of {kept:,} kept jumps" if kept else "no jump was kept"
    ax.scatter(sources[:, 0], sources[:, 1], s=28, fc="white", ec=KEPT, zorder=5, label=caption)
    ax.legend(loc="upper right", fontsize="small")
    _label(ax, X, np.vstack([points, centers]))
    return ax


def _sample(result: Result, X: Any) -> np.ndarray:
    rows = checked_rows(result, X)
    if len(rows) > MOST_ROWS:
        rows = rows[np.sort(np.random.default_rng(0).choice(len(rows), MOST_ROWS, replace=False))]
    return as_fitted(rows, result)


def _kept_jumps(result: Result, plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    kept = [r for r in result.history if r.accepted]
    if not kept:
        return np.empty((0, 2)), np.empty((0, 2))
    sources = torch.cat([r.sources for r in kept])[:MOST_ARROWS]
    targets = torch.cat([r.targets for r in kept])[:MOST_ARROWS]
    return plane(as_array(sources)), plane(as_array(targets))


def _scatter(ax: Axes, points: np.ndarray, color: Any, centers: np.ndarray) -> None:
    """Marks shrink as they grow many."""
    row_size = np.clip(8000 / len(points), 1, 20)
    center_size = np.clip(2500 / len(centers), 3, 60)
    rim = center_size**0.5 / 8
    ax.scatter(points[:, 0], points[:, 1], s=row_size, color=color, lw=0, rasterized=True)
    ax.scatter(centers[:, 0], centers[:, 1], s=center_size, color=INK, ec="white", lw=rim, zorder=3)


def _label(ax: Axes, X: Any, drawn: np.ndarray) -> None:
    d = np.shape(X)[1]
    names = list(getattr(X, "columns", [f"column {i}" for i in range(d)]))
    if d > 2:
        names = [f"principal direction {i} (projected from {d} dimensions)" for i in (1, 2)]
    for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=False):
        axis.set_label_text(str(name), parse_math=False, usetex=False)
    extent = np.ptp(drawn, axis=0)
    if d == 1:
        height = extent[0] or 1  # within which the cells are right
        ax.set(yticks=[], ylim=(-height, height))
    if extent.max() < MOST_STRETCH * extent.min():
        ax.set_aspect("equal", adjustable="datalim")
