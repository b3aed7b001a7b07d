"""Following a fit: its history, its callback and its progress bar."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.team import Team
from torchkmu._entry.history import Entry
from torchkmu._entry.modes import Modes
from torchkmu._entry.result import Progress
from torchkmu._entry.units import Units
from torchkmu._search.labels import Labeling
from torchkmu._search.loop import Trial
from torchkmu._search.partition import Partition

# A round keeps the places of this many jumps, so that a history stays small.
KEPT_JUMPS = 16
# Unasked, the bar appears only after this many seconds.
BAR_DELAY = 1.0


@dataclass
class Watch:
    """The `Watcher` of a fit. `close` it.

    Attributes:
        wave: The problems that are being fitted.
        others: What is known of the rest, if there are any.
        stopped: Whether a callback has asked for that.
    """

    units: Units
    team: Team
    began: float
    callers_modes: Modes
    callback: Callable[[Progress], Any] | None
    progress: bool | None

    def __post_init__(self) -> None:
        self.wave = slice(0, self.units.problems)
        self.others: Labeling | None = None
        self.entries: list[Entry] = []
        self.rounds, self.stopped = 0, False
        self.bar: Any = None
        self.bar_after = 0.0 if self.progress else np.inf
        if self.progress is None and self.team.rank == 0 and _someone_is_looking():
            self.bar_after = BAR_DELAY

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    def advance(self, share: float) -> None:
        if self.bar is None and self.elapsed >= self.bar_after:
            from tqdm.auto import tqdm

            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self.bar = tqdm(desc="k-means", total=1.0, bar_format=layout, leave=False, miniters=0)
        if self.bar is not None:
            done = self.wave.start + min(share, 0.99) * (self.wave.stop - self.wave.start)
            self.bar.update(max(0.0, done / self.units.problems - self.bar.n))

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
        stops, failures = self.team.counts(stop, failure is not None)
        if failures:
            raise failure or RuntimeError("The callback failed on another rank.")
        self.stopped = stops > 0
        return self.stopped

    def start_over(self) -> None:
        self.entries = [e for e in self.entries if (e["problem"] < self.wave.start).all()]

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()

    def _record(self, trial: Trial) -> None:
        counts, labels = trial.jumps.counts, torch.stack([trial.jumps.sources, trial.jumps.targets])
        ranks = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        kept = torch.from_numpy(np.flatnonzero(ranks < KEPT_JUMPS)).to(labels.device)
        sources, targets = self.units.points(trial.before[labels[:, kept]]).cpu().numpy()
        active = np.flatnonzero(counts)
        entry = {
            "problem": self.wave.start + active,
            "jumps": counts[active],
            "sse": self.units.sse(trial.sse).view(-1).numpy()[active],
            "accepted": trial.accepted[active],
            "steps": np.full(len(active), trial.steps),
            "recorded": counts[active].clip(max=KEPT_JUMPS),
        }
        self.entries.append(entry | {"sources": sources, "targets": targets})

    def _call_back(self, centers: Tensor, sse: np.ndarray) -> bool:
        if self.callback is None:
            return False
        if self.others is not None:
            centers, sse = self._among(self.others, centers, sse)
        with self.callers_modes.applied():
            best = (self.units.centers(centers), self.units.sse(sse))
            return bool(self.callback(Progress(self.rounds, *best, self.elapsed)))

    def _among(
        self, others: Labeling, centers: Tensor, sse: np.ndarray
    ) -> tuple[Tensor, np.ndarray]:
        """The centers and SSE of all problems, from those of the wave."""
        start, stop, k = self.wave.start, self.wave.stop, len(centers) // len(sse)
        centers = others.centers.slice_scatter(centers, start=start * k, end=stop * k)
        return centers, np.concatenate([others.sse[:start], sse, others.sse[stop:]])


def _someone_is_looking() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
