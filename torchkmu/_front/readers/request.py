"""What a reader is asked for, and what it answers."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

LISTED = 12  # as many names as a message can hold and still be read at a glance
SHOWN = 40  # characters of one name or cell


@dataclass(frozen=True)
class Request:
    """The command's options for reading. What is not given is worked out from the file."""

    columns: Sequence[str] = ()  # as typed: names, positions and ranges, between commas
    key: str | None = None
    header: int | None = None
    decimal: str | None = None
    encoding: str | None = None
    match: Sequence[str] | None = None  # a model's column names, to follow if the file has names
    weights: str | None = None  # a column that holds weights, and so is no coordinate


@dataclass(frozen=True)
class Column:
    position: int  # from 0; users count from 1
    name: str = ""
    unfit: str = ""  # why it is left out unless asked for

    def __str__(self) -> str:
        return self.name or str(self.position + 1)


@dataclass(frozen=True)
class Data:
    rows: Any  # (n, d): an array, perhaps memory-mapped, or a tensor
    used: Sequence[Column] = ()  # empty for a whole array
    left_out: Sequence[Column] = ()
    notes: list[str] = field(default_factory=list)  # whatever else was skipped or assumed

    @property
    def names(self) -> list[str] | None:
        """A name for each of the d columns, if all have one."""
        names = [column.name for column in self.used]
        return names if names and all(names) else None


def shown(text: object, longest: int = SHOWN) -> str:
    """Text from a file, made short and harmless to a terminal."""
    text = str(text)
    short = text if len(text) <= longest else f"{text[:longest]}..."
    return short if short.isprintable() else repr(short)


def listing(items: Sequence[object]) -> str:
    listed = ", ".join(map(str, items[:LISTED]))
    return listed if len(items) <= LISTED else f"{listed} and {len(items) - LISTED:,} more"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Libraries meet a damaged file with every sort of exception. Make them one."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        detail = shown(str(error).partition("\n")[0] or type(error).__name__, longest=200)
        raise ValueError(f"this is not a complete, sound {kind} file ({detail}).") from error
