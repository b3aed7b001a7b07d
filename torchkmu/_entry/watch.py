"""Following a fit: its history, its callback and its progress bar."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkmu._entry.modes import Modes
from torchkmu._entry.result import Progress, Round
from torchkmu._entry.units import Units
from torchkmu._search.budget import Clock
from torchkmu._search.loop import Trial
from torchkmu._search.partition import Partition

# A round keeps the places of this many jumps, so that a history stays small.
KEPT_JUMPS = 16
# Unasked, the bar appears only after this many seconds.
BAR_DELAY = 1.0


class Watch:
    """The `Watcher` of a fit. `close` it."""

    def __init__(
        self,
        units: Units,
        clock: Clock,
        callers_modes: Modes,
        callback: Callable[[Progress], Any] | None,
        progress: bool | None,
    ) -> None:
        self.units = units
        self.clock = clock
        self.callers_modes = callers_modes
        self.callback = callback
        self.histories: list[list[Round]] = [[] for _ in range(units.problems)]
        self.rounds = 0
        self.bar: Any = None
        self.bar_after = 0.0 if progress else np.inf
        if progress is None and clock.team.rank == 0 and _someone_is_looking():
            self.bar_after = BAR_DELAY

    def advance(self, share: float) -> None:
        if self.bar is None and self.clock.elapsed >= self.bar_after:
            from tqdm.auto import tqdm

            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self.bar = tqdm(desc="k-means", total=1.0, bar_format=layout, leave=False, miniters=0)
        if self.bar is not None:
            self.bar.update(max(0.0, min(share, 0.99) - self.bar.n))

    def round_ended(self, trial: Trial, best: Partition, sse: np.ndarray) -> bool:
        self.rounds += 1
        self._record(trial)
        if self.bar is not None:
            self.bar.set_postfix_str(f"SSE {self.units.sse(sse).mean():.6g}")
        stop, failure = False, None
        try:
            stop = self._call_back(best.centers, sse)
        except BaseException as error:  # the other ranks must hear of it before it is raised
            failure = error
        stops, failures = self.clock.team.counts(stop, failure is not None)
        if failures:
            raise failure or RuntimeError("The callback failed on another rank.")
        return stops > 0

    def start_over(self) -> None:
        self.histories = [[] for _ in self.histories]

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()

    def _record(self, trial: Trial) -> None:
        counts, labels = trial.jumps.counts, torch.stack([trial.jumps.sources, trial.jumps.targets])
        ranks = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        kept = torch.from_numpy(np.flatnonzero(ranks < KEPT_JUMPS)).to(labels.device)
        places = trial.before[labels[:, kept]]
        with torch.inference_mode(False):
            places = self.units.points(places).cpu().clone()
            sources, targets = (p.split(counts.clip(max=KEPT_JUMPS).tolist()) for p in places)
        sse = self.units.sse(trial.sse).view(-1).tolist()
        for b in np.flatnonzero(counts):
            facts = (int(counts[b]), sse[b], bool(trial.accepted[b]), trial.steps)
            self.histories[b].append(Round(*facts, sources[b], targets[b]))

    def _call_back(self, centers: Tensor, sse: np.ndarray) -> bool:
        if self.callback is None:
            return False
        with self.callers_modes.applied():
            best = (self.units.centers(centers), self.units.sse(sse))
            return bool(self.callback(Progress(self.rounds, *best, self.clock.elapsed)))


def _someone_is_looking() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
