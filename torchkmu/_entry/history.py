"""The rounds of a fit: packed into a few tensors, and as the objects that users read.

A `Round` takes over 1 KB, far more than its numbers do, and a batch can have millions. So a long
history stays packed until it is read.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import torch
from torch import Tensor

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


def collate(entries: list[Entry], problems: int, d: int) -> Packed:
    """From the order of time to that of problems. Empties the `entries`, to spare memory."""
    if not entries:
        return pack([()] * problems, d)

    def column(name: str) -> np.ndarray:
        return np.concatenate([entry.pop(name) for entry in entries])

    owners, recorded = column("problem"), column("recorded")
    by_round, by_place = (np.argsort(o, kind="stable") for o in (owners, owners.repeat(recorded)))
    columns = {"rounds": np.bincount(owners, minlength=problems), "recorded": recorded[by_round]}
    columns |= {name: column(name)[by_round] for name in NUMBERS}
    columns |= {name: column(name)[by_place] for name in PLACES}
    return {name: torch.from_numpy(values) for name, values in columns.items()}


def pack(histories: Sequence[Sequence[Round]], d: int) -> Packed:
    """The rounds of all problems, end to end."""
    rounds = [r for history in histories for r in history]
    nowhere = [torch.empty(0, d, dtype=torch.float32, device="cpu")]
    return {
        "rounds": _vector(map(len, histories), torch.int64),
        "recorded": _vector((len(r.sources) for r in rounds), torch.int64),
        **{name: _vector((getattr(r, name) for r in rounds), t) for name, t in NUMBERS.items()},
        **{name: torch.cat([getattr(r, name) for r in rounds] or nowhere) for name in PLACES},
    }


def unpack(packed: Packed) -> tuple[tuple[Round, ...], ...]:
    """The places are copies: a pickle would hold the whole of a tensor once for each view of it."""
    recorded = packed["recorded"].tolist() or [0]
    with torch.inference_mode(False):
        places = [[part.clone() for part in packed[name].split(recorded)] for name in PLACES]
    rounds = map(Round, *(packed[name].tolist() for name in NUMBERS), *places)
    return tuple(tuple(islice(rounds, length)) for length in packed["rounds"].tolist())


def _vector(values: Iterable[float], dtype: torch.dtype) -> Tensor:
    return torch.tensor(list(values), dtype=dtype, device="cpu")
