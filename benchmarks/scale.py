"""From tiny fits to many rows, centers and problems: `python -m benchmarks.scale`."""

from collections.abc import Callable, Iterator
from statistics import median
from typing import Any

import numpy as np
import torch

import torchkmu
from benchmarks import contenders, datasets
from benchmarks.measure import MB, isolated, measured, table
from benchmarks.workloads import sse

SIZES = {
    "embeddings, a tenth": (lambda: datasets.embeddings()[:11_766].copy(), 1024),
    "embeddings": (datasets.embeddings, 1024),
    "embeddings, in float64": (lambda: datasets.embeddings().astype(np.float64), 1024),
    "embeddings, in float16": (lambda: datasets.embeddings().astype(np.float16), 1024),
    "patches": (datasets.patches, 512),
    "patches, ten times": (lambda: np.vstack([datasets.patches(4096 * i) for i in range(10)]), 512),
    "embeddings, k=16,384": (datasets.embeddings, 16_384),
}


def sized(name: str, contender: str) -> list[str]:
    load, k = SIZES[name]
    X, fit = load(), contenders.CONTENDERS[contender].fit
    fit(X[:8192], 64, 0, "cpu")
    run = measured(lambda: fit(X, k, 0, "cpu"))
    memory = [f"{bytes_ / MB:.0f}" for bytes_ in (run.memory, 1.5 * 4 * X.size + 256 * MB)]
    return [name, contender, f"{run.seconds:.3g}", f"{sse(X, run.value):.6g}", *memory]


def usual(call: Callable[[int], Any], repeats: int) -> tuple[float, float]:
    """The median milliseconds, and the mean of the SSE that the call returns."""
    runs = [measured(lambda seed=seed: float(call(seed))) for seed in range(1 + repeats)][1:]
    return 1000 * median(r.seconds for r in runs), float(np.mean([r.value for r in runs]))


def small(name: str) -> list[str]:
    from sklearn.cluster import KMeans

    tiny = torch.randn(1000, 2, generator=torch.Generator().manual_seed(0))
    groups = torch.from_numpy(datasets.embeddings()[:16_384]).view(-1, 48, 8).transpose(0, 1)
    batch = groups[:, :1024]
    call, repeats = {
        "1,000 x 2, k=10": (lambda s: torchkmu.fit(tiny, 10, seed=s).sse, 30),
        "the same, fast": (lambda s: torchkmu.fit(tiny, 10, effort="fast", seed=s).sse, 30),
        "the same, scikit-learn": (lambda s: KMeans(10, random_state=s).fit(tiny).inertia_, 30),
        "48 x 1,024 x 8, k=32": (lambda s: torchkmu.fit(batch, 32, seed=s).sse.sum(), 3),
        "the same, in a loop": (lambda s: sum(torchkmu.fit(x, 32, seed=s).sse for x in batch), 3),
        "48 x 16,384 x 8, k=256": (lambda s: torchkmu.fit(groups, 256, seed=s).sse.sum(), 3),
        "that, in a loop": (lambda s: sum(torchkmu.fit(x, 256, seed=s).sse for x in groups), 1),
    }[name]
    milliseconds, error = usual(call, repeats)
    return [name, f"{milliseconds:.0f}", f"{error:.6g}"]


def growth() -> Iterator[list[object]]:
    """The memory that the process holds as fits go by."""
    rows, done = datasets.embeddings(), 0
    for count in (20, 90, 90):
        sizes = range(4000 + 7 * done, 4000 + 7 * (done + count), 7)
        run = measured(
            lambda sizes=sizes: [torchkmu.fit(rows[:n], 128, effort="fast").sse for n in sizes]
        )
        yield [f"{done + 1} to {(done := done + count)}", f"{run.kept / MB:+.0f}"]


def main() -> None:
    names = ["1,000 x 2, k=10", "the same, fast", "the same, scikit-learn"]
    names += [
        "48 x 1,024 x 8, k=32",
        "the same, in a loop",
        "48 x 16,384 x 8, k=256",
        "that, in a loop",
    ]
    table(["fit", "ms", "SSE"], (isolated(small, name) for name in names))
    cases = [*((name, "balanced") for name in SIZES), ("embeddings, k=16,384", "fast")]
    header = ["rows", "effort", "seconds", "SSE", "peak MB", "1.5 x input + 256"]
    table(header, (isolated(sized, *case) for case in cases))
    table(["fits in a row", "MB held after them"], growth())


if __name__ == "__main__":
    main()
