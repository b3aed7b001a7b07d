"""What a fit returns, and what it tells a callback on the way."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

# A history of this many rounds in all is not unpacked until it is read.
MANY_ROUNDS = 4096


@dataclass(frozen=True)
class Round:
    """One round of the search: some jumps, then Lloyd steps, then accept or rewind.

    Attributes:
        jumps: How many centers jumped.
        sse: The SSE that the round reached, whether it was kept or not.
        accepted: False if all of the round was rewound. An accepted one may be kept only in part.
        steps: How many Lloyd steps it took.
        sources: (min(jumps, 16), d), on the CPU. Where centers left from, least useful first.
        targets: The same shape. The centers that they jumped to.
    """

    jumps: int
    sse: float
    accepted: bool
    steps: int
    sources: Tensor = field(repr=False, compare=False)
    targets: Tensor = field(repr=False, compare=False)


@dataclass(frozen=True, eq=False)
class Progress:
    """The best state so far, as a callback sees it.

    Attributes:
        round: How many rounds have ended.
        centers: (k, d). A copy, which `init=` accepts.
        sse: A float64 CPU tensor. The error of `centers` is at most this.
        elapsed: Seconds since the fit began.
    """

    round: int
    centers: Tensor = field(repr=False)
    sse: Tensor
    elapsed: float


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A clustering. After a batched fit, everything but `seed` and `metric` has a first axis B.

    Attributes:
        centers: (k, d). float32, or float64 where the input needs it.
        labels: (n,) int64. Each row's nearest center.
        counts: (k,) int64. How many rows have each label.
        sse: A float64 CPU tensor. The weighted sum of squared distances to the nearest center.
        initial_sse: The SSE before the first jump. Never below `sse`.
        history: A tuple with a `Round` for each round.
        stop_reason: "retries", "converged", "effort", "max_time" or "callback".
        seed: The seed that repeats this fit.
        metric: "euclidean" or "cosine".
    """

    centers: Tensor
    labels: Tensor
    counts: Tensor
    sse: Tensor
    initial_sse: Tensor
    history: tuple[Any, ...]
    stop_reason: str | tuple[str, ...]
    seed: int
    metric: str

    def predict(
        self,
        X: Any,
        *,
        device: torch.device | str | None = None,
        memory_limit: int | None = None,
    ) -> Tensor:
        """The nearest center of each row of X, on X's device. The options are those of `fit`."""
        from torchkmu._entry.predict import predict

        return predict(X, self.centers, self.metric, device, memory_limit)

    def to(self, device: torch.device | str) -> "Result":
        """This result with its centers, labels and counts on `device`."""
        centers, labels, counts = (t.to(device) for t in (self.centers, self.labels, self.counts))
        history = vars(self)["history"]  # packed or not
        return replace(self, centers=centers, labels=labels, counts=counts, history=history)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file that `torchkmu.load` opens."""
        from torchkmu._entry.saving import save

        save(self, path)

    def __repr__(self) -> str:
        *batch, k, d = self.centers.shape
        shape = f"n={self.labels.shape[-1]}, k={k}, d={d}"
        if batch:
            return f"Result(problems={batch[0]}, {shape}, mean sse={self.sse.mean():.6g})"
        return (
            f"Result({shape}, sse={self.sse:.6g}, initial_sse={self.initial_sse:.6g}, "
            f"rounds={len(self.history)}, stop_reason={self.stop_reason!r})"
        )


def _history(result: Result) -> tuple[Any, ...]:
    if isinstance(held := vars(result)["history"], dict):
        from torchkmu._entry.history import unpack

        histories = unpack(held)
        vars(result)["history"] = histories if result.centers.ndim == 3 else histories[0]
    return vars(result)["history"]


def _set_history(result: Result, history: tuple[Any, ...] | dict[str, Tensor]) -> None:
    vars(result)["history"] = history
    if isinstance(history, dict) and len(history["jumps"]) < MANY_ROUNDS:
        _history(result)


# The field also takes a history as `history.py` packs it.
Result.history = property(_history, _set_history)  # type: ignore[assignment]
