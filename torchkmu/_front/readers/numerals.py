"""Numbers as people write them: with a decimal point or comma, and perhaps thousands marks."""

import re
import unicodedata

MISSING = {"", "na", "n/a", "nan", "null", "none", "inf", "-inf", "?", "-", "."}
MISSING |= {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?"}  # a spreadsheet's errors

_GROUPED = r"[1-9]\d{0,2}(?:[%s '\u2019]\d{3})+"
_EXPONENT = r"(?:[eE][+-]?\d+)?"
PATTERNS = {
    ".": re.compile(rf"[+-]?(?:(?:\d+|{_GROUPED % ','})(?:\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[+-]?(?:(?:\d+|{_GROUPED % '.'})(?:,\d+)?|,\d+){_EXPONENT}"),
}
TO_PYTHON = {".": str.maketrans("", "", ", '\u2019"), ",": str.maketrans(",", ".", ". '\u2019")}


def number(cell: str, decimal: str) -> float | None:
    """The value of a cell whose decimal mark is `decimal`, or None if it is no number."""
    cell = cell.strip() if cell.isascii() else _plain(cell)
    return float(cell.translate(TO_PYTHON[decimal])) if PATTERNS[decimal].fullmatch(cell) else None


def _plain(cell: str) -> str:
    """With full-width signs, fixed spaces and the minus sign as in ASCII. `10²` stays as it is."""
    if any(sign.isnumeric() and not sign.isdecimal() for sign in cell):
        return cell
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip()


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_word(cell: str) -> bool:
    """Neither a number nor a way to say that one is missing."""
    return cell.casefold() not in MISSING and not is_number(cell)


def is_integer(cell: str) -> bool:
    return cell.removeprefix("-").isdecimal()
