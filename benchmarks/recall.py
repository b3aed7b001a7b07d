"""The recall of faiss indexes with our centers, beside faiss's own training.

python -m benchmarks.recall [--seeds 3] [--effort balanced]

Recall is the share of a query's 10 true neighbors among the 10 found. Queries are kept out of the
training. Lists of unequal length change the work of a probe, so IVF also reports the rows scanned.
"""

import argparse
from collections.abc import Iterator

import faiss
import numpy as np

import torchkmu
from benchmarks import datasets

ROWS, QUERIES, NEIGHBORS = 32768, 2000, 10
LISTS, PROBES = 256, (1, 4, 16)
GROUPS, BITS = 24, 8
PQ_TRAINING_ROWS = 16384


def ivf_index(X: np.ndarray, seed: int, effort: str | None) -> faiss.Index:
    """Trained by faiss if there is no effort, and likewise below."""
    index = faiss.index_factory(X.shape[1], f"IVF{LISTS},Flat")
    index.cp.seed = seed
    if effort:
        index.quantizer.add(torchkmu.fit(X, LISTS, effort=effort, seed=seed).centers.numpy())
    index.train(X)  # leaves a full quantizer alone
    return index


def pq_index(X: np.ndarray, seed: int, effort: str | None) -> faiss.Index:
    index = faiss.IndexPQ(X.shape[1], GROUPS, BITS)
    index.pq.cp.seed = seed
    if effort:
        product = torchkmu.fit_product(X, 2**BITS, groups=GROUPS, effort=effort, seed=seed)
        faiss.copy_array_to_vector(product.centers.numpy().ravel(), index.pq.centroids)
        index.is_trained = True
    else:
        index.train(X)
    return index


def recall(index: faiss.Index, queries: np.ndarray, truth: np.ndarray) -> float:
    found = index.search(queries, NEIGHBORS)[1]
    return (found[:, :, None] == truth[:, None]).any(1).mean()


def measure(
    X: np.ndarray, queries: np.ndarray, truth: np.ndarray, seed: int, effort: str | None
) -> Iterator[tuple[str, float]]:
    ivf = ivf_index(X, seed, effort)
    ivf.add(X)
    for probes in PROBES:
        ivf.nprobe = probes
        faiss.cvar.indexIVF_stats.reset()
        yield f"IVF{LISTS}, nprobe={probes}: recall", recall(ivf, queries, truth)
        scanned = faiss.cvar.indexIVF_stats.ndis / len(queries)
        yield f"IVF{LISTS}, nprobe={probes}: rows scanned", scanned

    pq = pq_index(X[:PQ_TRAINING_ROWS], seed, effort)
    pq.add(X)
    yield f"PQ{GROUPS}x{BITS}: recall", recall(pq, queries, truth)
    offsets = pq.sa_decode(pq.sa_encode(queries)) - queries
    yield f"PQ{GROUPS}x{BITS}: error of an unseen row", np.square(offsets).sum(1).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--effort", default="balanced", choices=["fast", "balanced", "best"])
    args = parser.parse_args()

    X, queries = np.split(datasets.embeddings()[: ROWS + QUERIES], [ROWS])
    truth = faiss.knn(queries, X, NEIGHBORS)[1]
    theirs, ours = (
        [dict(measure(X, queries, truth, seed, effort)) for seed in range(args.seeds)]
        for effort in (None, args.effort)
    )
    print(f"| mean ± deviation of {args.seeds} seeds | faiss | torchkmu |\n|---|---|---|")
    for name in ours[0]:
        columns = ([run[name] for run in runs] for runs in (theirs, ours))
        cells = " | ".join(f"{np.mean(values):.4g} ± {np.std(values):.2g}" for values in columns)
        print(f"| {name} | {cells} |")


if __name__ == "__main__":
    main()
