"""Few centers on small data, beside the peers: `python -m benchmarks.few`."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
from sklearn import datasets
from sklearn.preprocessing import scale

from benchmarks.ablation import setting
from benchmarks.contenders import CONTENDERS, scikit_learn
from benchmarks.measure import measured, table
from benchmarks.workloads import sse

Fit = Callable[[np.ndarray, int, int, str], np.ndarray]

COUNTS = (5, 10, 20, 40, 80)
# A problem is lost if the SSE is this much above that of breathing k-means.
MARGIN = 1.001


def data() -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    yield datasets.load_digits().data
    yield scale(datasets.load_breast_cancer().data)
    yield datasets.load_diabetes().data
    yield datasets.load_sample_image("china.jpg")[::8, ::8].reshape(-1, 3)
    yield datasets.make_swiss_roll(3000, noise=0.3, random_state=0)[0]
    yield datasets.make_moons(1000, noise=0.1, random_state=0)[0]
    yield datasets.make_blobs(5000, 4, centers=60, random_state=0)[0]
    yield rng.lognormal(size=(2000, 6))


def without_rivals(X: np.ndarray, k: int, seed: int, device: str) -> np.ndarray:
    with setting(rivals=0)():
        return CONTENDERS["best"].fit(X, k, seed, device)


FITS: dict[str, Fit] = {
    **{name: CONTENDERS[name].fit for name in ("fast", "balanced", "best")},
    "best, without rivals": without_rivals,
    "scikit-learn": scikit_learn,
    "scikit-learn, n_init=10": partial(scikit_learn, n_init=10),
    "bkmeans": CONTENDERS["bkmeans"].fit,
}


def outcomes(fit: Fit, seeds: int) -> Iterator[tuple[float, float]]:
    """The median seconds and the mean SSE of each problem."""
    for X, k in product((X.astype(np.float32) for X in data()), COUNTS):
        runs = [measured(partial(fit, X, k, seed, "cpu")) for seed in range(seeds)]
        yield np.median([r.seconds for r in runs]), np.mean([sse(X, r.value) for r in runs])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = parser.parse_args().seeds
    found = {name: np.array(list(outcomes(fit, seeds))).T for name, fit in FITS.items()}
    lines = []
    for name, (seconds, errors) in found.items():
        ratios = errors / found["bkmeans"][1]
        summary = f"{ratios.mean():.4f}", f"{ratios.max():.4f}", (ratios > MARGIN).sum()
        lines.append([name, f"{1000 * np.median(seconds):.0f}", *summary])
    table(["contender", "ms", "mean SSE, x bkmeans", "at worst", "problems lost"], lines)


if __name__ == "__main__":
    main()
