"""Writing a file so that it is either complete or as it was before."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` if the block ends well, and vanishes if not."""
    path = Path(path).expanduser()
    check_writable(path)
    try:
        with path.open("wb") if is_stream(path) else _by_way_of_a_draft(path) as file:
            yield file
    except OSError as error:  # it would name the draft, or no file at all
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


@contextmanager
def _by_way_of_a_draft(path: Path) -> Iterator[BinaryIO]:
    target = Path(os.path.realpath(path))  # a symbolic link stays a link
    draft = target.with_name(f".torchkmu-{uuid.uuid4().hex}.partial")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: Path) -> None:
    """Raise the OSError that `replacing(path)` is bound to meet, and change nothing."""
    folder = Path(os.path.realpath(path)).parent
    if path.is_dir():
        raise OSError(errno.EISDIR, "This is a folder. Give the name of a file", str(path))
    if path.exists() and not os.access(path, os.W_OK):
        raise OSError(errno.EACCES, "This file is read-only", str(path))
    if is_stream(path):
        return
    if not folder.is_dir():
        raise OSError(errno.ENOENT, "Its folder does not exist. Create that first", str(path))
    if not os.access(folder, os.W_OK | os.X_OK):
        raise OSError(errno.EACCES, "Its folder is read-only", str(path))


def is_stream(path: Path) -> bool:
    """Pipes and devices can be written to, but must not be replaced."""
    return path.exists() and not path.is_file()
