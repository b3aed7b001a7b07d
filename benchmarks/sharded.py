"""Two one-thread ranks against one, and the bytes they send: `python -m benchmarks.sharded`."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import mean, median
from typing import Any

import torch
import torch.distributed as dist
import torch.multiprocessing as mp

import torchkmu
from benchmarks.measure import MB, measured, table
from benchmarks.workloads import WORKLOADS

# The number of processes, and whether they share a fit. The last shows what the cores can give.
SETUPS = {"one rank": (1, False), "two ranks": (2, True), "two fits side by side": (2, False)}


def work(rank: int, ranks: int, together: bool, folder: Path, args: argparse.Namespace) -> None:
    torch.set_num_threads(1)
    store = dist.FileStore(str(folder / "store"), ranks)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=ranks)
    group, workload = dist.group.WORLD if together else None, WORKLOADS[args.workload]
    X = torch.from_numpy(workload.rows())
    X = X.tensor_split(ranks)[rank] if together else X
    sent = [0]

    def counted(collective: Callable[..., Any]) -> Callable[..., Any]:
        def call(message: torch.Tensor, *rest: Any) -> Any:
            sent[0] += message.nbytes
            return collective(message, *rest)

        return call

    dist.all_reduce, dist.broadcast = counted(dist.all_reduce), counted(dist.broadcast)
    torchkmu.fit(X[:8192], 64, group=group)
    runs = []
    for seed in range(args.seeds):
        sent[0], marks = 0, []
        options = {"seed": seed, "group": group, "callback": lambda _, m=marks: m.append(sent[0])}
        run = measured(lambda options=options: torchkmu.fit(X, workload.k, **options))
        runs.append((run.seconds, float(run.value.sse), marks[1] - marks[0], sent[0]))
    if rank == 0:
        torch.save(runs, folder / "runs.pt")
    dist.destroy_process_group()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workload", choices=WORKLOADS, default="embeddings")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    lines, times = [], []
    for name, (ranks, together) in SETUPS.items():
        with tempfile.TemporaryDirectory() as folder:
            mp.spawn(work, (ranks, together, Path(folder), args), ranks)
            seconds, sse, *sent = zip(*torch.load(Path(folder) / "runs.pt"), strict=True)
        times.append(median(seconds))
        speed = times[0] / times[-1] * (1 if together else ranks)
        figures = (f"{times[-1]:.3g}", f"{speed:.2f}", f"{mean(sse):.6g}")
        lines.append([name, *figures, *(f"{mean(sizes) / MB:.0f}" for sizes in sent)])
    table(["", "seconds", "speed", "SSE", "MB a rank, second round", "MB a rank, in all"], lines)


if __name__ == "__main__":
    main()
