"""The benchmarks' pictures."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

OURS = ("fast", "balanced", "best")
MARKERS = "s^vDPX*p"


def _panels(count: int) -> tuple[Figure, list[Any]]:
    """One panel more than `count`, for the legend."""
    columns = min(3, count + 1)
    lines = count // columns + 1
    figure = Figure((4 * columns, 3.2 * lines), layout="constrained")
    panels = list(figure.subplots(lines, columns).flat)
    for spare in panels[count:]:
        spare.set_axis_off()
    return figure, panels


def error_against_time(scores: dict[str, Any], curves: dict[str, Any], path: Path) -> None:
    figure, panels = _panels(len(scores))
    peers = list(dict.fromkeys(n for found in scores.values() for n in found if n not in OURS))
    for ax, (workload, found) in zip(panels, scores.items(), strict=False):
        points = {name: np.array(score[:2]) for name, score in found.items()}
        least = min(sse for _, sse in points.values())

        def draw(points: Any, style: str, ax: Any = ax, least: float = least, **how: Any) -> None:
            seconds, sse = np.reshape(points, (-1, 2)).T
            ax.plot(seconds, 100 * (sse / least - 1), style, **how)

        draw([p[1:] for p in curves[workload]], ".:", color="black", label="torchkmu, max_time")
        efforts = [points[name] for name in OURS if name in points]
        draw(efforts, "o-", color="black", label="torchkmu: fast, balanced, best")
        for i, name in enumerate(peers):
            draw(points.get(name, []), MARKERS[i], color=f"C{i}", label=name)
        ax.set_yscale("symlog", linthresh=1)
        ax.set(title=workload, xscale="log", xlabel="seconds", ylabel="SSE above the lowest, %")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.grid(alpha=0.3)
    panels[len(scores)].legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.savefig(path, dpi=90)


def gain_against_k(ours: dict[str, Any], published: dict[str, Any], path: Path) -> None:
    """Each holds, for each data set, rows of k and the gains of k-means-u and k-means-u*."""
    figure, panels = _panels(len(ours))
    for ax, name in zip(panels, ours, strict=False):
        for source, style, rows in (("published", "-", published), ("torchkmu", "o", ours)):
            k, u, u_star = np.transpose(rows[name])
            ax.plot(k, 100 * u, style, color="C0", lw=1, label=f"k-means-u, {source}")
            ax.plot(k, 100 * u_star, style, color="C3", lw=1, label=f"k-means-u*, {source}")
        ax.set(title=name, xlabel="k", ylabel="gain over k-means++, %")
        ax.set_xlim(0, 1.05 * max(row[0] for row in ours[name]))
    panels[len(ours)].legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.savefig(path, dpi=90)
