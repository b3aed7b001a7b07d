"""Draw the README's picture, k-means++ beside k-means-u* on the paper's problem A-4.

python -m benchmarks.picture
"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Patch, Rectangle

import torchkmu
from benchmarks.grids import problem_a

PATH = Path(__file__).parents[1] / "docs" / "images" / "a4.png"
BLOCKS = 6  # along each side
SHARE = 4  # centers that each block has in the optimum
OPTIMUM = 1 / 3
SEED = 0
COLORS = {"too few centers": "#f6b38a", "four, as in the optimum": "#e9edf1", "too many": "#9ccbee"}
ARROW = {
    "arrowstyle": "-|>",
    "connectionstyle": "arc3,rad=0.15",
    "mutation_scale": 14,
    "color": "#0b5c91",
    "shrinkB": 4,
}


def draw(ax: Axes, name: str, result: torchkmu.Result, X: np.ndarray) -> None:
    centers = result.centers.numpy()
    counts = np.histogram2d(*centers.T, bins=BLOCKS, range=[(0, 1), (0, 1)])[0]
    for block, count in np.ndenumerate(counts):
        color = list(COLORS.values())[1 + int(np.sign(count - SHARE))]
        corner = (np.array(block) + 0.14) / BLOCKS
        ax.add_patch(Rectangle(corner, 0.72 / BLOCKS, 0.72 / BLOCKS, color=color, lw=0))
    ax.scatter(*X.T, s=3, color="#7b8794", lw=0)
    ax.scatter(*centers.T, s=30, color="#1f2933", ec="white", lw=0.6)
    excess = float(result.sse) / OPTIMUM - 1
    verdict = f"{excess:.1%} above the optimum" if excess > 1e-9 else "the optimum"
    ax.text(0.5, 1.065, name, ha="center", fontsize=16, fontweight="bold")
    ax.text(0.5, 1.005, f"SSE {result.sse:.4f}, {verdict}", ha="center", fontsize=12)
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    ax.set_axis_off()


def draw_jumps(ax: Axes, jumps: list[torchkmu.Round]) -> None:
    for jump in jumps:
        source, target = jump.sources[0].tolist(), jump.targets[0].tolist()
        ax.add_artist(FancyArrowPatch(source, target, **ARROW))


def main() -> None:
    X, k = problem_a(), SHARE * BLOCKS**2
    start = torchkmu.kmeans_pp(X, k, seed=SEED)
    end = torchkmu.kmeans_u_star(X, k, init=start.centers, n_init=1, seed=SEED)
    jumps = [r for r in end.history if r.accepted]
    figure = Figure(figsize=(10, 5.7))
    left, right = figure.subplots(1, 2)
    figure.subplots_adjust(left=0.01, right=0.99, bottom=0.075, top=0.885, wspace=0.1)
    draw(left, "k-means++, best of 10", start, X)
    draw_jumps(left, jumps)
    draw(right, f"k-means-u*, {len(jumps)} jumps later", end, X)
    key = [Patch(color=color, label=meaning) for meaning, color in COLORS.items()]
    key.append(Line2D([], [], color=ARROW["color"], marker=">", label="a center jumps"))
    figure.legend(handles=key, loc="lower center", ncols=4, frameon=False, fontsize=12)
    figure.savefig(PATH, dpi=140)
    print(f"k-means++ {start.sse:.4f}, k-means-u* {end.sse:.4f}. Wrote {PATH}.")


if __name__ == "__main__":
    main()
