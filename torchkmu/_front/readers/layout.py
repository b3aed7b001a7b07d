"""Where a text table's header and rows are, and which of its columns hold numbers."""

import re
from dataclasses import dataclass

from torchkmu._front.readers.header import find_header, names_in
from torchkmu._front.readers.numerals import is_number, is_word
from torchkmu._front.readers.records import Record
from torchkmu._front.readers.request import Column
from torchkmu._front.readers.sample import Sample

PANDAS_INDEX = re.compile(r"Unnamed: 0(\.\d+)?")  # an index that was saved, loaded and saved again


@dataclass(frozen=True)
class Layout:
    columns: list[Column]
    titles: list[int]  # the lines above the table
    header: int  # the line of the names, or 0
    first_row: int  # the line where the rows begin


def find_layout(sample: Sample, header_line: int | None) -> Layout:
    """The layout that the first records show. `header_line` is the user's word on it."""
    table = sample.below(header_line or 0)
    if not table.rows:
        raise ValueError("found no rows of numbers. Is it a table, and does it have any rows?")
    header = find_header(sample) if header_line is None else _record_at(sample, header_line)
    if header:
        table = sample.below(header.line)
        first = table.records[0]
        columns = _columns(names_in(header, table), table, headed=True)
    else:
        first = next((r for r in table.records if not _is_title(r, table)), table.rows[0])
        columns = _columns([""] * table.width, table, headed=False)
    titles = [record.line for record in sample.records if record.line < (header or first).line]
    return Layout(columns, titles, header.line if header else 0, first.line)


def _record_at(sample: Sample, line: int) -> Record | None:
    found = [record for record in sample.records if record.line == line]
    if line and not found:
        raise ValueError(f"--header {line} points to a line with no names on it.")
    return found[0] if found else None


def _is_title(record: Record, table: Sample) -> bool:
    """It starts with a word, and cannot be a row, not even one with bad or missing cells."""
    if not is_word(record.cells[0]):
        return False
    if not table.numeric[0] and any(map(is_number, record.cells)):
        return False
    misfit = len(record.cells) != len(table.rows[0].cells) or not any(record.cells[1:])
    return misfit or record.cells[0].split()[0] == "#"


def _columns(names: list[str], table: Sample, headed: bool) -> list[Column]:
    def unfit(i: int) -> str:
        if PANDAS_INDEX.fullmatch(names[i]) or (headed and i == 0 and not names[i]):
            return "the index"
        if i >= table.width or not any(table.columns[i]):
            return "empty"
        return "" if table.numeric[i] else "not numbers"

    return [Column(i, name, unfit(i)) for i, name in enumerate(names)]
