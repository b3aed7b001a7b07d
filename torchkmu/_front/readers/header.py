"""Which line of a text table names its columns, if any does."""

from collections.abc import Sequence
from itertools import pairwise

from torchkmu._front.readers.numerals import is_integer, is_number, is_word
from torchkmu._front.readers.records import SPACES, Record
from torchkmu._front.readers.sample import Sample

YEARS = range(1800, 2101)


def find_header(table: Sample) -> Record | None:
    """The record with the names, or None. It is an error if only the user can know."""
    first = next((row for row in table.rows if _is_mostly_numbers(row, table)), table.rows[0])
    above = [record for record in table.records if record.line < first.line]
    if headers := [record for record in above if _is_words_over_numbers(record, table)]:
        # Any title falls apart at spaces. Elsewhere a second line of words is likelier a bad row.
        return headers[-1 if table.delimiter == SPACES else 0]
    if above and table.delimiter != SPACES and _is_too_few_names(above[-1], table):
        raise _misfit(above[-1], table)
    return table.rows[0] if _names_are_numbers(table) else None


def names_in(header: Record, table: Sample) -> list[str]:
    """A name for each column, and for any empty ones beyond the last."""
    names = _written_names(header, table)
    if len(names) == table.width - 1 and names[0]:
        return ["", *names]  # R and pandas write nothing above the index
    if len(names) < table.width - 1 or len(names) > len(table.rows[0].cells):
        raise _misfit(header, table)
    return names + [""] * (table.width - len(names))


def _written_names(header: Record, table: Sample) -> list[str]:
    """Without the # that NumPy puts first, or blanks at the end."""
    first, *rest = header.cells
    if first == "#" and table.delimiter == SPACES and rest:
        first, *rest = rest
    names = [first.removeprefix("# "), *rest]
    while len(names) > 1 and not names[-1]:
        names.pop()
    return names


def _misfit(header: Record, table: Sample) -> ValueError:
    return ValueError(
        f"line {header.line} has {len(_written_names(header, table))} names, but the rows have "
        f"{table.width} cells. Put quotes around cells that hold the delimiter, or pass "
        "--header 0 if the line is a title."
    )


def _over_numbers(cells: Sequence[str], table: Sample) -> list[str]:
    return [cell for cell, numeric in zip(cells, table.numeric, strict=False) if numeric]


def _is_mostly_numbers(row: Record, table: Sample) -> bool:
    return 2 * sum(map(is_number, _over_numbers(row.cells, table))) > sum(table.numeric)


def _is_words_over_numbers(record: Record, table: Sample) -> bool:
    names = _written_names(record, table)
    if len(names) == table.width - 1 > 1 and _is_index(table.columns[0]):
        names = ["", *names]
    heads = _over_numbers(names, table)
    fits = len(heads) == sum(table.numeric) and len(names) <= len(table.rows[0].cells)
    return fits and all(heads[1:]) and any(map(is_word, heads)) and not any(map(is_number, heads))


def _is_too_few_names(record: Record, table: Sample) -> bool:
    """As `x,y` above `1,5,2,5`. A title that holds the delimiter would hold spaces too."""
    names = _written_names(record, table)
    return 1 < len(names) < table.width and all(is_word(name) and " " not in name for name in names)


def _is_index(cells: Sequence[str]) -> bool:
    return all(map(is_word, cells)) or _counts_from(0, cells) or _counts_from(1, cells)


def _counts_from(start: int, cells: Sequence[str]) -> bool:
    return all(cell == str(i) for i, cell in enumerate(cells, start))


def _names_are_numbers(table: Sample) -> bool:
    """Whether the first row is really a header: a data frame's `0,1,2`, years, wavelengths."""
    first, *rest = table.rows
    numbers = [cell for cell in first.cells if is_number(cell)]
    if not rest or not all(map(is_integer, numbers)):
        return False
    below = [cell for row in rest for cell in _over_numbers(row.cells, table)]
    only_integers_here = not any(map(is_integer, below))
    index = table.columns[0][1:]
    beside_an_index = not first.cells[0] and all(is_integer(c) or is_word(c) for c in index)
    if _counts_from(0, numbers):
        if beside_an_index or (only_integers_here and len(numbers) > 1):
            return True
        doubtful = len(numbers) == sum(table.numeric)
    else:
        are_years = all(map(_is_year, numbers)) and not any(map(_is_year, below))
        doubtful = _steps_evenly(numbers) and (
            beside_an_index or are_years or (only_integers_here and len(numbers) > 2)
        )
    if doubtful:
        raise ValueError(
            f"line {first.line} could be the column names or the first row. "
            f"Pass --header {first.line} if it is the names, or --header 0 if it is a row."
        )
    return False


def _is_year(cell: str) -> bool:
    return len(cell) == 4 and is_integer(cell) and int(cell) in YEARS


def _steps_evenly(integers: Sequence[str]) -> bool:
    steps = {float(b) - float(a) for a, b in pairwise(integers)}
    return len(steps) == 1 and steps != {0}
