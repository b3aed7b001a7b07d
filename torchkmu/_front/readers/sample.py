"""The top of a text table, from which its delimiter, header and columns are judged."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from torchkmu._front.readers.numerals import is_number, is_word
from torchkmu._front.readers.records import SPACES, BadQuotes, Record, Text

DELIMITERS = ("\t", ";", ",", "|")  # a tie goes to the first, since `1,5;2,5` has commas too
MOST_RECORDS = 500
MOST_CELLS = 10_000  # a wide table shows as much in fewer records
FEWEST_RECORDS = 10  # enough to get past a title and a header


@dataclass(frozen=True)
class Sample:
    delimiter: str
    records: list[Record]  # with their cells trimmed
    bad_quotes: BadQuotes | None = None  # what cut it short

    def below(self, line: int) -> "Sample":
        return Sample(self.delimiter, [record for record in self.records if record.line > line])

    @cached_property
    def rows(self) -> list[Record]:
        """The records that look like the table itself: with a number, of the commonest length."""
        numeric = [record for record in self.records if any(map(is_number, record.cells))]
        lengths = Counter(len(record.cells) for record in numeric)
        length = max(lengths, key=lambda n: (lengths[n], n), default=0)
        return [record for record in numeric if len(record.cells) == length]

    @cached_property
    def columns(self) -> list[tuple[str, ...]]:
        """The rows' cells by column, without the blanks after a delimiter that ends each line."""
        columns = list(zip(*(row.cells for row in self.rows), strict=True))
        while columns and not any(columns[-1]):
            columns.pop()
        return columns

    @property
    def width(self) -> int:
        return len(self.columns)

    @cached_property
    def numeric(self) -> list[bool]:
        """Which columns have no fewer numbers than words. Those words are then bad cells."""
        return [sum(map(is_number, c)) >= max(1, sum(map(is_word, c))) for c in self.columns]

    @cached_property
    def score(self) -> float:
        """The share of records that fit one table, times the share of numbers in that table."""
        if not self.rows or len(self.rows[0].cells) == 1:
            return 0
        cells = [cell for row in self.rows for cell in row.cells if cell]
        return len(self.rows) / len(self.records) * sum(map(is_number, cells)) / len(cells)


def best_sample(text: Text, decimal: str | None) -> Sample:
    """The top of the text, split at the delimiter that makes the most of it into numbers.

    csv.Sniffer looks for regularity alone, and so takes decimal commas for delimiters.
    """
    samples = {delimiter: _take(text, delimiter) for delimiter in DELIMITERS}
    spaced = _take(text, SPACES)
    if decimal == "," and len(spaced.rows) >= len(samples[","].rows):
        del samples[","]  # as `--decimal ,` says, `1,5` is one number
    best = max(samples.values(), key=lambda sample: sample.score)
    if not best.score and not spaced.score:
        for sample in samples.values():
            if sample.bad_quotes:  # they hide the columns, and `1,5` would pass for one number
                raise sample.bad_quotes
    # Spaces also occur within cells, so they may overrule only the comma, as in `1,5 2,5`.
    overruled = best.delimiter == "," and spaced.score > best.score
    return spaced if overruled or not best.score else best


def _take(text: Text, delimiter: str) -> Sample:
    records: list[Record] = []
    cells = 0
    try:
        for record in text.records(delimiter):
            records.append(record._replace(cells=[cell.strip() for cell in record.cells]))
            cells += len(record.cells)
            if len(records) >= (MOST_RECORDS if cells < MOST_CELLS else FEWEST_RECORDS):
                break
    except BadQuotes as error:  # if this delimiter wins all the same, the full read meets them
        return Sample(delimiter, records, error)
    return Sample(delimiter, records)
