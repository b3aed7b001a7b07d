"""Which columns to use: those asked for, those a model was fitted on, or all that hold numbers."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

from torchkmu._front.readers.request import Column, Request, listing, shown

POSITIONS = re.compile(r"([0-9]{1,9})(?:-([0-9]{1,9}))?")


def choose(columns: Sequence[Column], request: Request) -> tuple[list[Column], list[Column]]:
    """The columns to use, in order, and the rest, each with the reason."""
    lookup = Lookup(columns)
    weights = lookup.weights(request.weights) if request.weights else []
    numeric = [column for column in columns if not column.unfit and column not in weights]
    if request.columns:
        used = [column for text in request.columns for column in lookup.typed(text)]
    elif request.match and lookup.by_name and list(request.match) != [c.name for c in numeric]:
        used = [lookup.needed(name) for name in request.match]
    else:
        used = numeric
    if not used:
        raise ValueError(f"no column holds numbers. The columns are {lookup.choices}.")
    uses = Counter(used)
    if len(uses) < len(used):
        raise ValueError(f"column {shown(uses.most_common()[0][0])} is asked for twice.")
    return used, [
        replace(column, unfit="the weights" if column in weights else column.unfit or "not chosen")
        for column in columns
        if column not in uses
    ]


class Lookup:
    """Looks columns up by name, whatever the letter case, or by position."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.columns = columns
        self.choices = listing([shown(column) for column in columns])
        self.by_name: dict[str, list[Column]] = defaultdict(list)
        for column in columns:
            if column.name:
                self.by_name[_folded(column.name)].append(column)

    def named(self, name: str) -> list[Column]:
        """The column of this name, or none."""
        alike = self.by_name.get(_folded(name), [])
        found = [column for column in alike if column.name == name] or alike
        if len(found) > 1:
            raise ValueError(
                f"columns {listing([column.position + 1 for column in found])} are all called "
                f"{shown(name)}. Choose by position with --columns."
            )
        return found

    def needed(self, name: str) -> Column:
        if found := self.named(name):
            return found[0]
        raise ValueError(
            f"the model needs a column called {shown(name)}, but the columns are {self.choices}. "
            "Rename one, or give the model's columns in order with --columns."
        )

    def weights(self, text: str) -> list[Column]:
        if self.named(text) or text.isdecimal():
            return self.typed(text)
        raise ValueError(
            f"--weights {text} is neither a file nor a column. The columns are {self.choices}."
        )

    def typed(self, text: str) -> list[Column]:
        """The columns meant by text such as `age,height` or `1,4-6`. A name beats a position."""
        if found := self.named(text):
            return found
        if "," in text:
            return [column for part in text.split(",") for column in self.typed(part)]
        if span := POSITIONS.fullmatch(text.strip()):
            first, last = int(span[1]), int(span[2] or span[1])
            if 1 <= first <= last <= len(self.columns):
                return list(self.columns[first - 1 : last])
        raise ValueError(
            f"there is no column '{shown(text)}'. The columns are {self.choices}; "
            f"positions run from 1 to {len(self.columns)}."
        )


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()
