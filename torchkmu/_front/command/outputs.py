"""The files that the command writes: checked before the work, written after it."""

import os
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING

from torchkmu._entry.atomic import check_writable, is_stream, replacing

if TYPE_CHECKING:
    from torch import Tensor

    from torchkmu import Result
    from torchkmu._front.readers import Data

PICTURE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
LINES_AT_ONCE = 2**16  # labels become text in pieces, since Python's integers are large


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path]) -> None:
    paths = [path.expanduser() for path in outputs if path]
    for path in paths:
        check_writable(path)
        if any(source.exists() and _same(path, source) for source in inputs):
            raise ValueError(f"{path} is an input, and would be overwritten. Give another name.")
    for first, second in combinations(paths, 2):
        if _same(first, second) and not is_stream(first):
            raise ValueError(f"{first} is given for two outputs. Give each its own name.")


def _same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)


def check_picture(path: Path) -> None:
    if path.suffix.lower() not in PICTURE_SUFFIXES:
        raise ValueError(f"--plot {path} must end in one of {', '.join(PICTURE_SUFFIXES)}.")
    if not find_spec("matplotlib"):
        raise ValueError("--plot needs matplotlib: pip install matplotlib")


def label_lines(labels: "Tensor") -> Iterator[str]:
    for piece in labels.split(LINES_AT_ONCE):
        yield "".join(f"{label}\n" for label in piece.tolist())


def write_labels(labels: "Tensor", path: Path) -> None:
    import numpy as np

    with replacing(path) as file:
        if path.suffix.lower() == ".npy":
            np.save(file, labels.numpy())
        else:
            file.writelines(lines.encode() for lines in label_lines(labels))


def write_picture(result: "Result", data: "Data", weights: object, path: Path) -> None:
    from matplotlib.figure import Figure

    from torchkmu import plot

    figure = Figure(figsize=(11, 9.5), layout="constrained")
    clusters, jumps, history, utility = figure.subplots(2, 2).flat
    plot.clusters(result, data.rows, ax=clusters).set_title("Clusters")
    plot.jumps(result, data.rows, ax=jumps).set_title("Jumps")
    plot.history(result, ax=history).set_title("SSE by round")
    plot.utility(result, data.rows, weights=weights, ax=utility).set_title("Centers")
    if data.rows.shape[1] <= 2:
        names = [c.name or f"column {c}" for c in data.used] or ["column 1", "column 2"]
        for ax in (clusters, jumps):
            for axis, name in zip((ax.xaxis, ax.yaxis), names[: data.rows.shape[1]], strict=False):
                axis.set_label_text(name, parse_math=False, usetex=False)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
