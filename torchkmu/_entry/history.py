"""The rounds of a fit: packed into a few tensors, and unpacked into `Round`s.

A `Round` takes over 1 KB, far more than its numbers do, and a batch can have millions. So a long
history stays packed until it is read.
"""

from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from torchkmu._entry.result import Result, Round

# The columns of a packed history, as docs/saving.md has them. With these two, "rounds" has the
# count of each problem's rounds, and "recorded" the count of each round's places.
NUMBERS = {
    "jumps": torch.int64,
    "sse": torch.float64,
    "accepted": torch.bool,
    "steps": torch.int64,
}
PLACES = ("sources", "targets")

Packed = dict[str, Tensor]
# What some problems did in one round: those columns, with "problem" in place of "rounds".
Entry = dict[str, np.ndarray]


def collate(entries: list[Entry], problems: int, d: int) -> Packed:
    """From the order of time to that of problems. Empties the `entries`, to spare memory."""
    if not entries:
        return _pack([()] * problems, d)
    rounds, places = np.zeros((2, problems), np.int64)
    for entry in entries:
        rounds[entry["problem"]] += 1
        places[entry["problem"]] += entry["recorded"]
    by_round = {name: _blank(entries[0][name], rounds.sum()) for name in ("recorded", *NUMBERS)}
    by_place = {name: _blank(entries[0][name], places.sum()) for name in PLACES}
    round_ends, place_ends = rounds.cumsum(), places.cumsum()
    while entries:
        entry = entries.pop()
        _write(entry, by_round, round_ends, np.ones_like(entry["problem"]))
        _write(entry, by_place, place_ends, entry["recorded"])
    columns = {"rounds": rounds} | by_round | by_place
    return {name: torch.from_numpy(values) for name, values in columns.items()}


def packed_history(result: Result) -> Packed:
    history = vars(result)["history"]
    if isinstance(history, dict):
        return history
    return _pack(history if result.centers.ndim == 3 else (history,), result.centers.shape[-1])


def unpack(packed: Packed) -> tuple[tuple[Round, ...], ...]:
    """The places are copies: a pickle would hold the whole of a tensor once for each view of it."""
    recorded = packed["recorded"].tolist() or [0]
    with torch.inference_mode(False):
        places = [[part.clone() for part in packed[name].split(recorded)] for name in PLACES]
    rounds = map(Round, *(packed[name].tolist() for name in NUMBERS), *places)
    return tuple(tuple(islice(rounds, length)) for length in packed["rounds"].tolist())


def _blank(like: np.ndarray, length: int) -> np.ndarray:
    return np.empty((length, *like.shape[1:]), like.dtype)


def _write(entry: Entry, columns: Entry, ends: np.ndarray, counts: np.ndarray) -> None:
    """Each of its problems has so many values. They go before its end, which moves back."""
    at = (ends[entry["problem"]] - counts.cumsum()).repeat(counts) + np.arange(counts.sum())
    ends[entry["problem"]] -= counts
    for name, column in columns.items():
        column[at] = entry[name]


def _pack(histories: Sequence[Sequence[Round]], d: int) -> Packed:
    """The rounds of all problems, end to end."""
    rounds = [r for history in histories for r in history]
    nowhere = [torch.empty(0, d, dtype=torch.float32, device="cpu")]
    return {
        "rounds": _vector(map(len, histories), torch.int64),
        "recorded": _vector((len(r.sources) for r in rounds), torch.int64),
        **{name: _vector((getattr(r, name) for r in rounds), t) for name, t in NUMBERS.items()},
        **{name: torch.cat([getattr(r, name) for r in rounds] or nowhere) for name in PLACES},
    }


def _vector(values: Iterable[float], dtype: torch.dtype) -> Tensor:
    return torch.tensor(list(values), dtype=dtype, device="cpu")
