"""A 3.6 GB file within 256 MB, beside the same rows in memory: `python -m benchmarks.streamed`."""

import argparse
import resource
import tempfile
from pathlib import Path

import numpy as np

import torchkmu
from benchmarks import datasets
from benchmarks.measure import MB, isolated, measured, table

COPIES, K, MEMORY_LIMIT, DATA_SEGMENT = 20, 1024, 256_000_000, 3 << 29


def write(path: Path) -> None:
    """The embeddings twenty times over, each time with noise of its own."""
    rows, rng = datasets.embeddings(), np.random.default_rng(0)
    file = np.lib.format.open_memmap(path, "w+", np.float32, (COPIES * len(rows), rows.shape[1]))
    for copy in np.split(file, COPIES):
        copy[:] = rows + 0.02 * rng.standard_normal(rows.shape, np.float32)
    file.flush()


def fit(path: Path, streamed: bool, effort: str, seed: int) -> list[object]:
    if streamed:
        resource.setrlimit(resource.RLIMIT_DATA, (DATA_SEGMENT, DATA_SEGMENT))
    X, limit = (np.load(path, mmap_mode="r"), MEMORY_LIMIT) if streamed else (np.load(path), None)
    torchkmu.fit(X[:8192], 64)
    run = measured(lambda: torchkmu.fit(X, K, effort=effort, memory_limit=limit, seed=seed))
    figures = (f"{run.seconds:.3g}", f"{run.value.sse:.7g}", f"{run.memory / MB:.0f}")
    return ["streamed" if streamed else "resident", seed, *figures]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--effort", default="balanced")
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / "rows.npy")
        cases = [(streamed, seed) for streamed in (True, False) for seed in range(args.seeds)]
        lines = (isolated(fit, path, streamed, args.effort, seed) for streamed, seed in cases)
        table(["rows", "seed", "seconds", "SSE", "peak MB"], lines)


if __name__ == "__main__":
    main()
