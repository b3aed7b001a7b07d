"""What each of `fit`'s additions to the paper buys: `python -m benchmarks.ablation`."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from statistics import mean
from unittest.mock import patch

import numpy as np

import torchkmu
from benchmarks.measure import measured, table
from benchmarks.workloads import WORKLOADS
from torchkmu._search.settings import EFFORTS

WITHOUT = {
    "any jumps": {"retries": None},
    "bulk jumps": {"bulk": 0.0},
    "principal splits": {"principal": False},
    "Hartigan's rule": {"hartigan": False},
    "cooling": {"heat": 0.0},
    "momentum": {"momentum": 0.0},
    "a growing sample": {"warm": False},
    "lazy steps": {"lazy": False},
    "shortlists": {"shortlists": False},
    "int8 and bags": {"narrow": False},
}


def trial(X: np.ndarray, k: int, seeds: int, change: dict[str, object]) -> np.ndarray:
    """The mean time and SSE of the default fit, with some of its settings changed."""
    with patch(
        "torchkmu._entry.request._settings", lambda _: replace(EFFORTS["balanced"], **change)
    ):
        runs = [measured(lambda seed=seed: torchkmu.fit(X, k, seed=seed)) for seed in range(seeds)]
    return np.array([mean(r.seconds for r in runs), mean(float(r.value.sse) for r in runs)])


def lines(workloads: list[str], seeds: int) -> Iterator[list[str]]:
    problems = [(WORKLOADS[name].rows(), WORKLOADS[name].k, seeds) for name in workloads]
    torchkmu.fit(problems[0][0], problems[0][1], effort="fast")
    whole = [trial(*problem, {}) for problem in problems]
    for name, change in WITHOUT.items():
        ratios = (trial(*p, change) / usual for p, usual in zip(problems, whole, strict=True))
        yield [name, *(f"{sse - 1:+.2%}, {seconds:.1f}x" for seconds, sse in ratios)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual = ["propulsion", "patches", "batch", "images"]
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=usual)
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args()
    table(["SSE and time without", *args.workloads], lines(args.workloads, args.seeds))


if __name__ == "__main__":
    main()
