"""One column, beside an exact method: `python -m benchmarks.scalars`."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import ckwrap
import numpy as np

import torchkmu
from benchmarks import datasets
from benchmarks.ablation import setting
from benchmarks.contenders import scikit_learn
from benchmarks.measure import measured, table
from benchmarks.workloads import sse

# From problems (B, n, 1), k and a seed to centers (B, k, 1).
Fit = Callable[[np.ndarray, int, int], np.ndarray]

# The number of problems, their rows and k.
SIZES = [(1, 1000, 10), (1, 1_000_000, 16), (1, 100_000, 256), (1024, 512, 16)]


def exact(X: np.ndarray, k: int, seed: int) -> np.ndarray:
    return np.stack([ckwrap.ckmeans(x[:, 0].astype(float), k).centers[:, None] for x in X])


def ours(X: np.ndarray, k: int, seed: int) -> np.ndarray:
    return torchkmu.fit(X, k, seed=seed).centers.numpy()


def without_cuts(X: np.ndarray, k: int, seed: int) -> np.ndarray:
    with setting(cuts=0)():
        return ours(X, k, seed)


def in_a_loop(X: np.ndarray, k: int, seed: int) -> np.ndarray:
    return np.stack([scikit_learn(x, k, seed, "cpu") for x in X])


FITS: dict[str, Fit] = {
    "exact": exact,
    "balanced": ours,
    "balanced, without cuts": without_cuts,
    "scikit-learn": in_a_loop,
}


def outcome(fit: Fit, X: np.ndarray, k: int, seeds: int) -> tuple[float, float]:
    """The median seconds and the mean SSE."""
    runs = [measured(partial(fit, X, k, seed)) for seed in range(seeds)]
    return np.median([r.seconds for r in runs]), np.mean([sum(map(sse, X, r.value)) for r in runs])


def lines(seeds: int) -> Iterator[list[str]]:
    values = datasets.tokens().flatten()
    for problems, n, k in SIZES:
        X = values[: problems * n].reshape(problems, n, 1)
        found = {name: outcome(fit, X, k, seeds) for name, fit in FITS.items()}
        its_seconds, least = found["exact"]
        for name, (seconds, error) in found.items():
            figures = (
                f"{1000 * seconds:.0f}",
                f"{seconds / its_seconds:.2f}",
                f"{error / least:.4f}",
            )
            yield [f"{problems:,} x {n:,}, k={k}", name, *figures]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    header = ["problems x rows", "contender", "ms", "x exact", "SSE, x exact"]
    table(header, lines(parser.parse_args().seeds))


if __name__ == "__main__":
    main()
