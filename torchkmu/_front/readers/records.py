"""A text file as records of cells: gzip, the encoding, quotes."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

SPACES = " "  # as a delimiter: any run of spaces and tabs
LONGEST_LINE = 2**24  # characters: room for 500,000 columns, and a bound on what gzip can inflate
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
UNMARKED_UTF16 = {rb"(?:[^\0]\0){2}": "utf-16-le", rb"(?:\0[^\0]){2}": "utf-16-be"}


class Record(NamedTuple):
    line: int  # where it starts, from 1
    cells: list[str]
    empty_above: int  # how many empty lines come just before it
    last_line: int  # later than `line` if a quoted cell holds a line break


@dataclass
class Text:
    """A text file that can be read from the top any number of times."""

    path: Path
    encoding: str | None
    guessed_code_page: bool = False

    def lines(self) -> Iterator[str]:
        with self.path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            try:
                encoding = self.encoding or _marked_encoding(stream.peek(4))
                # Latin-1 passes each byte through, so that each line can be decoded by itself.
                with io.TextIOWrapper(stream, encoding or "latin-1") as text:
                    while line := text.readline(LONGEST_LINE):
                        _check_is_text(line)
                        line = line if encoding or line.isascii() else self._decode(line)
                        yield line.lstrip("\ufeff").replace("\0", "\ufffd")
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise ValueError(f"the gzip file is cut off or damaged ({error}).") from error
            except (UnicodeError, LookupError) as error:
                raise ValueError(f"cannot decode the text ({error}). Check --encoding.") from error

    def _decode(self, line: str) -> str:
        raw = line.encode("latin-1")
        try:
            return raw.decode()
        except UnicodeDecodeError:
            self.guessed_code_page = True
            return raw.decode("cp1252", "replace")

    def records(self, delimiter: str) -> Iterator[Record]:
        """The records that are not empty."""
        lines = self.lines()
        if delimiter == SPACES:
            lines = (line.replace("\t", " ").strip() for line in lines)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        line, empty = 1, 0
        try:
            for cells in reader:
                if any(map(str.strip, cells)):
                    yield Record(line, cells, empty, reader.line_num)
                    empty = 0
                else:
                    empty += 1
                line = reader.line_num + 1
        except csv.Error as error:
            raise BadQuotes(
                f"line {line}: a quote is out of place, or a cell is too long. "
                "Put the whole cell in quotes, and double those within it."
            ) from error


class BadQuotes(ValueError):
    """The text does not parse with this delimiter. It may with another."""


def _check_is_text(line: str) -> None:
    if line.count("\0") > 1:  # a stray one in a cell of text does no harm
        raise ValueError(
            "it holds zero bytes, so it is not text, or is damaged, or needs --encoding. "
            "The other formats are .npy, .npz, .pt, safetensors, Parquet and .fvecs."
        )
    if len(line) == LONGEST_LINE:
        raise ValueError(f"a line is over {LONGEST_LINE:,} characters long. Save it as .npy.")


def _marked_encoding(start: bytes) -> str | None:
    marked = [name for mark, name in BYTE_ORDER_MARKS.items() if start.startswith(mark)]
    marked += [name for pattern, name in UNMARKED_UTF16.items() if re.match(pattern, start)]
    return marked[0] if marked else None
