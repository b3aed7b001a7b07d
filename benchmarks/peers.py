"""Time, SSE and peak memory beside the peers: `python -m benchmarks.peers`."""

import argparse
import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from itertools import product
from statistics import mean, median
from typing import Any, NamedTuple

import numpy as np

from benchmarks.contenders import CONTENDERS, can_run
from benchmarks.measure import MB, Measured, measured, new_process, result_file, table
from benchmarks.workloads import MAIN, WORKLOADS, sse

# `max_time` for the curve of error against time, in multiples of faiss's time. SuperKMeans' time
# is one more.
DEADLINES = (0.04, 0.1, 0.25, 0.5, 1.0, 2.0)
# A peer other than faiss that takes more seconds than this runs for one seed only.
PATIENCE = 28
# These take from several minutes to an hour, and run only with --everything.
SKIPPED = {("images", "bkmeans"), ("embeddings", "bkmeans")}


class Score(NamedTuple):
    """The median time, the mean SSE and the largest peak memory over the seeds."""

    seconds: float
    sse: float
    held_out: float | None
    memory: float


@cache
def ready(workload: str, name: str, device: str) -> Callable[..., Any]:
    """The contender's fit of the workload, after a small fit to warm it up."""
    contender, k = CONTENDERS[name], WORKLOADS[workload].k
    X: Any = np.ascontiguousarray(WORKLOADS[workload].rows())
    if contender.tensors and device != "cpu":
        import torch

        X = torch.from_numpy(X).to(device)
    contender.fit(X[:8192], 64, 0, device)
    return partial(contender.fit, X, k, device=device)


def run(workload: str, name: str, device: str, **options: Any) -> Measured:
    """In the contender's own process."""
    return measured(partial(ready(workload, name, device), **options))


def too_slow(name: str, results: list[Measured]) -> bool:
    awaited = CONTENDERS[name].module in ("torchkmu", "faiss")
    return not awaited and any(r.seconds > PATIENCE for r in results)


def score(workload: str, results: list[Measured]) -> Score:
    load, _, held_out = WORKLOADS[workload]
    X, unseen = load(), held_out() if held_out else None
    return Score(
        median(r.seconds for r in results),
        mean(sse(X, r.value) for r in results),
        None if unseen is None else mean(sse(unseen, r.value) for r in results),
        max(r.memory for r in results),
    )


def compare(workload: str, args: argparse.Namespace) -> dict[str, Score]:
    """The contenders take turns, so that a slow spell of the machine falls on all of them."""
    results: dict[str, list[Measured]] = {
        name: []
        for name in args.contenders
        if can_run(name, args.device) and (args.everything or (workload, name) not in SKIPPED)
    }
    with ExitStack() as stack:
        processes = {name: stack.enter_context(new_process()) for name in results}
        for seed, name in product(range(args.seeds), results):
            if not too_slow(name, results[name]):
                turn = processes[name].submit(run, workload, name, args.device, seed=seed)
                results[name].append(turn.result())
    return {name: score(workload, runs) for name, runs in results.items()}


def curve(
    workload: str, scores: dict[str, Score], args: argparse.Namespace
) -> list[tuple[float, float, float]]:
    """For each deadline short of the default fit's time: it, the time taken, and the SSE."""
    if not {"faiss", "balanced"} <= scores.keys():
        return []
    deadlines = [share * scores["faiss"].seconds for share in DEADLINES]
    deadlines += [scores["superkmeans"].seconds] if "superkmeans" in scores else []
    results: dict[float, list[Measured]] = {
        t: [] for t in sorted(deadlines) if t < scores["balanced"].seconds
    }
    with new_process() as process:
        for seed, t in product(range(args.seeds), results):
            turn = process.submit(run, workload, "balanced", args.device, seed=seed, max_time=t)
            results[t].append(turn.result())
    return [(t, *score(workload, runs)[:2]) for t, runs in results.items()]


def lines(workload: str, scores: dict[str, Score]) -> Iterator[list[str]]:
    def ratio(score: Score, field: str, peer: str, digits: int) -> str:
        ours, theirs = getattr(score, field), getattr(scores.get(peer), field, None)
        return f"{ours / theirs:.{digits}f}" if ours and theirs else ""

    for name, s in scores.items():
        times = [f"{s.seconds:.3g}", ratio(s, "seconds", "faiss", 2)]
        errors = [ratio(s, field, "scikit-learn", 4) for field in ("sse", "held_out")]
        yield [workload, name, *times, f"{s.sse:.6g}", *errors, f"{s.memory / MB:.0f}"]


def main() -> None:
    from benchmarks.charts import error_against_time

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(MAIN))
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--everything", action="store_true")
    args = parser.parse_args()
    header = ["workload", "contender", "seconds", "x faiss", "SSE", "x scikit-learn", "held out"]
    scores, curves = {}, {}
    for workload in args.workloads:
        scores[workload] = compare(workload, args)
        table([*header, "peak MB"], lines(workload, scores[workload]))
        curves[workload] = curve(workload, scores[workload], args)
        if points := [[f"{t:.3g}", f"{took:.3g}", f"{e:.6g}"] for t, took, e in curves[workload]]:
            table(["max_time", "seconds", "SSE"], points)
        result_file("peers.json").write_text(json.dumps({"scores": scores, "curves": curves}))
    error_against_time(scores, curves, result_file("peers.png"))


if __name__ == "__main__":
    main()
