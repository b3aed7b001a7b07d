"""Text tables. Every line ends up a row, a header, a note to the user or an error."""

import math
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from torchkmu._front.readers.columns import choose
from torchkmu._front.readers.layout import Layout, find_layout
from torchkmu._front.readers.numerals import is_number, is_word, number
from torchkmu._front.readers.records import Record, Text
from torchkmu._front.readers.request import Column, Data, Request, counted, listing, shown
from torchkmu._front.readers.sample import Sample, best_sample

DECIMAL_VOTES = 200  # cells with a point or a comma that settle the decimal mark, despite typos
FEWEST_COUNTED = 5  # fewer rows than this may well run 1, 2, 3 by chance
TOTAL = re.compile(r"\s*(grand )?(totals?|sum)\b", re.IGNORECASE)


def read(path: Path, request: Request) -> Data:
    text = Text(path, request.encoding)
    sample = best_sample(text, request.decimal)
    layout = find_layout(sample, request.header)
    used, left_out = choose(layout.columns, request)
    if sample.delimiter == "," and not request.decimal:
        _check_not_one_column(sample, layout)

    def rows() -> Iterator[Record]:
        return _rows(text.records(sample.delimiter), layout)

    decimal = request.decimal or _find_decimal(rows(), used, sample.delimiter)
    values, gaps, folded = array("d"), array("q"), array("q")
    for row in rows():
        values.extend(_values(row, used, decimal, layout))
        if row.empty_above and row.line > layout.first_row:
            gaps.append(row.line - row.empty_above)
        if row.last_line > row.line:
            folded.append(row.line)
    matrix = np.frombuffer(values).reshape(-1, len(used))
    _check_not_totals(row, matrix)
    notes = _notes(text, layout, gaps, folded)
    if not request.columns and not request.match:
        notes += _counter_notes(matrix, used)
    return Data(matrix, used, left_out, notes)


def _rows(records: Iterable[Record], layout: Layout) -> Iterator[Record]:
    width = len(layout.columns)
    for record in records:
        if record.line < layout.first_row:
            continue
        if len(record.cells) < width or any(map(str.strip, record.cells[width:])):
            raise ValueError(
                f"line {record.line} has {counted(len(record.cells), 'cell')}, but the table has "
                f"{counted(width, 'column')}. Mend or remove the line."
            )
        yield record


def _check_not_one_column(sample: Sample, layout: Layout) -> None:
    """`1,5` is two numbers, unless a lone name above, a lone number or `1,05` casts doubt."""
    lines = {r.line: ",".join(r.cells) for r in sample.records if r.line >= layout.first_row}
    if layout.header or any(number(line, ",") is None for line in lines.values()):
        return
    if layout.titles or any(re.search(r"^[^,]*$|,0\d", line) for line in lines.values()):
        line = next(line for line in lines if "," in lines[line])
        raise ValueError(
            f"line {line}: '{shown(lines[line])}' could be one number or two. "
            "Pass --decimal , if it is one, or --decimal . if it is two."
        )


def _find_decimal(rows: Iterable[Record], used: list[Column], delimiter: str) -> str:
    """The mark that most cells show. `1,234` and `1.234` show none: they read either way."""
    marked = (
        (row.line, column, cell)
        for row in rows
        for column in used
        if "." in (cell := row.cells[column.position]) or "," in cell
    )
    usual = "," if delimiter == ";" else "."
    votes: Counter[str] = Counter()
    doubt = None
    for line, column, cell in marked:
        readings = [mark for mark in ".," if number(cell, mark) is not None]
        if len(readings) == 1:
            votes.update(readings)
        elif readings and usual not in cell:
            doubt = doubt or f"line {line}, column {shown(column)}: '{shown(cell)}'"
        if votes.total() == DECIMAL_VOTES:
            break
    if doubt and not votes:
        raise ValueError(
            f"{doubt} could have a decimal mark or a thousands mark. "
            "Name the decimal mark with --decimal . or --decimal ,"
        )
    return votes.most_common()[0][0] if votes else usual


def _values(row: Record, used: list[Column], decimal: str, layout: Layout) -> list[float]:
    cells = [row.cells[column.position] for column in used]
    return _plain_values(cells, decimal) or [_value(row, c, decimal, layout) for c in used]


def _plain_values(cells: list[str], decimal: str) -> list[float] | None:
    """The quick way, for a row that `float` reads just as `number` would."""
    joined = "".join(cells)
    if "_" in joined or (decimal == "," and "." in joined):
        return None
    try:
        values = list(map(float, cells if decimal == "." else (c.replace(",", ".") for c in cells)))
    except ValueError:
        return None
    return values if math.isfinite(sum(values)) else None


def _value(row: Record, column: Column, decimal: str, layout: Layout) -> float:
    cell = row.cells[column.position].strip()
    value = number(cell, decimal)
    if value is not None and math.isfinite(value):
        return value
    fault = f"'{shown(cell)}' is not a finite number" if cell else "the cell is empty"
    if value is None and is_number(cell):
        fault = f"'{shown(cell)}' does not have the table's decimal mark, '{decimal}'"
    remedy = "Mend the cell, or choose other columns with --columns."
    if row.line == layout.first_row and is_word(cell):
        remedy += f" If the rows begin below this line, pass --header {row.line}."
    raise ValueError(f"line {row.line}, column {shown(column)}: {fault}. {remedy}")


def _check_not_totals(last: Record, matrix: np.ndarray) -> None:
    if not any(map(TOTAL.match, last.cells)):
        return
    with np.errstate(all="ignore"):
        adds_up = np.isclose(matrix[:-1].sum(0), matrix[-1], rtol=1e-3, atol=0) & (matrix[-1] != 0)
    if adds_up.any():
        raise ValueError(f"line {last.line} holds the totals of the rows above it. Remove it.")


def _notes(text: Text, layout: Layout, gaps: Sequence[int], folded: Sequence[int]) -> list[str]:
    notes = []
    if text.guessed_code_page:
        notes.append("Read the text as Windows-1252. If names look wrong, pass --encoding.")
    if layout.titles:
        notes.append(f"Skipped above the table: line {listing(layout.titles)}.")
    if layout.header:
        notes.append(f"Took the column names from line {layout.header}.")
    else:
        notes.append(f"No column names: the rows begin at line {layout.first_row}.")
    if gaps:
        notes.append(f"Skipped empty lines, which get no label, at line {listing(gaps)}.")
    if folded:
        notes.append(f"A row runs over several lines, in quotes, at line {listing(folded)}.")
    return notes


def _counter_notes(matrix: np.ndarray, used: list[Column]) -> list[str]:
    """An id among the coordinates would decide the clusters. Only the user knows if it is one."""
    if len(matrix) < FEWEST_COUNTED or len(used) == 1:
        return []
    return [
        f"Column {shown(column)} counts the rows. If it is an id, leave it out with --columns."
        for column, values in zip(used, matrix.T, strict=True)
        if values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))
    ]
