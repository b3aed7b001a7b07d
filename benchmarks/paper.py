"""The paper's experiments beside its published results: `python -m benchmarks.paper`."""

import argparse
import csv
from collections.abc import Iterator

import numpy as np

import torchkmu
from benchmarks import datasets
from benchmarks.charts import gain_against_k
from benchmarks.measure import result_file, table

KS = {
    "A": (12, 36, 72, 108, 144, 216, 324),
    "B": (12, 36, 72, 108, 144, 216, 324),
    "gaussian5d": (10, 50, 100, 200, 400),
    "cloud": (10, 50, 110, 210, 410),
    "propulsion": (10, 50, 110, 210, 410),
}
OPTIMA = {("A", 36): 35 / 24, ("A", 144): 1 / 3}


def experiment(X: np.ndarray, k: int, runs: int) -> np.ndarray:
    """The SSE of k-means++, k-means-u and k-means-u* in each run. Shape (3, runs).

    k-means-u is k-means-u* up to its first failure, so one search gives all three.
    """
    found = []
    for seed in range(runs):
        result = torchkmu.kmeans_u_star(X, k, seed=seed)
        first_failure = next(i for i, r in enumerate(result.history) if not r.accepted)
        u = result.history[first_failure - 1].sse if first_failure else result.initial_sse
        found.append([float(result.initial_sse), float(u), float(result.sse)])
    return np.transpose(found)


def published(name: str) -> dict[int, dict[str, float]]:
    with (datasets.paper_folder() / "published_results.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row.pop("dataset") == name]
    return {int(row["k"]): {key: float(value) for key, value in row.items()} for row in rows}


def one_dimension(runs: int) -> Iterator[list[object]]:
    """50 clusters on a line and k=100: the best solution has two centers in each."""
    X = (4 * np.arange(50)[:, None] + np.linspace(0, 1, 20)).reshape(-1, 1)
    for method in (torchkmu.kmeans, torchkmu.kmeans_pp, torchkmu.kmeans_u, torchkmu.kmeans_u_star):
        results = [method(X, 100, n_init=1, seed=seed) for seed in range(runs)]
        homes = [((r.centers[:, 0] + 1.5) // 4).long().bincount(minlength=50) for r in results]
        right = [int((counts == 2).sum()) for counts in homes]
        yield [method.__name__, f"{np.mean(right):.1f}", f"{right.count(50)} of {runs}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", nargs="+", choices=KS, default=list(KS))
    parser.add_argument("--runs", type=int, default=10)
    args = parser.parse_args()
    ours, theirs, summary, optima = {}, {}, [], []
    for name in args.datasets:
        X, paper = datasets.paper(name), published(name)
        found = {k: experiment(X, k, args.runs) for k in KS[name]}
        ours[name] = [(k, *(1 - sse[1:] / sse[0]).mean(1)) for k, sse in found.items()]
        theirs[name] = [(k, row["gain_u_mean"], row["gain_ustar_mean"]) for k, row in paper.items()]
        rows = [
            (k, found[k][2].mean(), paper[k]["sse_ustar_mean"], gain, paper[k]["gain_ustar_mean"])
            for k, _, gain in ours[name]
        ]
        header = [f"{name}: k", "k-means-u* SSE", "published", "gain", "published"]
        table(
            header, ([k, f"{a:.4f}", f"{b:.4f}", f"{c:.2%}", f"{d:.2%}"] for k, a, b, c, d in rows)
        )
        _, sse, their_sse, gain, their_gain = np.transpose(rows)
        # The published SSE of gaussian5d is that of another sample.
        off = "" if name == "gaussian5d" else f"{np.abs(sse / their_sse - 1).mean():.2%}"
        summary.append([name, off, f"{gain.mean():.2%}", f"{their_gain.mean():.2%}"])
        for k in (k for data, k in OPTIMA if data == name):
            hits = int((found[k][2] < OPTIMA[name, k] * (1 + 1e-6)).sum())
            optima.append([f"{name}, k={k}", f"{found[k][2].min():.4f}", f"{hits} of {args.runs}"])
    table(["data", "mean distance from the published SSE", "mean gain", "published"], summary)
    table(["problem", "least SSE", "runs at the optimum"], optima)
    table(["1-D", "clusters with two centers", "runs with all 50"], one_dimension(args.runs))
    gain_against_k(ours, theirs, result_file("paper.png"))


if __name__ == "__main__":
    main()
