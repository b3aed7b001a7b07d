"""Data files as people have them. `read` gives the rows, or a ValueError that says why not."""

import re
import zipfile
from collections.abc import Callable
from pathlib import Path

from torchkmu._front.readers import arrays, parquet, table
from torchkmu._front.readers.request import Data, Request, parsing

__all__ = ["Data", "Request", "read"]

Reader = Callable[[Path, Request], Data]

BY_SIGNATURE: dict[bytes, Reader] = {b"\x93NUMPY": arrays.read_npy, b"PAR1\x15": parquet.read}
BY_SUFFIX: dict[str, Reader] = {
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    ".pt": arrays.read_torch,
    ".pth": arrays.read_torch,
    ".safetensors": arrays.read_safetensors,
    ".fvecs": arrays.read_fvecs,
    ".parquet": parquet.read,
}
# Named so that none is taken for a table. Much of a JSON file would pass for one.
UNREAD = {
    "JSON": rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*([\[{]|[-\d.e]+[,\s]))',
    "an Excel workbook": rb"\xd0\xcf\x11\xe0",
    "HDF5": rb"\x89HDF",
    "Arrow or Feather": rb"ARROW1|\xff\xff\xff\xff",
    "a pickle, which could run code": rb"\x80[\x02-\x05]",
    "compressed, but not by gzip": rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd",
}


def read(path: Path, request: Request | None = None) -> Data:
    """The (n, d) numbers in a file, with what was used and what was left out."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a folder or a pipe. Give a regular file.")
    try:
        return _reader_for(path)(path, request or Request())
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _reader_for(path: Path) -> Reader:
    """The content decides where it can, since names are often wrong."""
    with path.open("rb") as file:
        start = file.read(64)
    if not start:
        raise ValueError("the file is empty.")
    for signature, reader in BY_SIGNATURE.items():
        if start.startswith(signature):
            return reader
    if start.startswith(b"PK\x03\x04"):
        return _reader_for_archive(path)
    if reader_by_name := BY_SUFFIX.get(path.suffix.lower()):
        return reader_by_name
    for kind, pattern in UNREAD.items():
        if re.match(pattern, start):
            raise ValueError(f"this is {kind}. Save the rows as .npy, Parquet or CSV.")
    return table.read


def _reader_for_archive(path: Path) -> Reader:
    with parsing("zip"), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.endswith("data.pkl") for name in names):
        return arrays.read_torch
    if any(name.endswith(".npy") for name in names):
        return arrays.read_npz
    raise ValueError("this is a spreadsheet or a zip archive. Save it as CSV, or unpack it.")
