"""Whatever a file holds, a reader gives its rows or a ValueError, in bounded memory."""

import csv
import gzip
import io
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.front.test_readers_arrays import FORMATS, WRITERS, X
from torchkmu._front.readers import Request, read

MOST_BYTES = 2**22  # for files of a few kilobytes
CELLS = [
    "0",
    "1",
    "2",
    "2020",
    "-1.5",
    "1,5",
    "1.000",
    "1e999",
    "x",
    "a b",
    "",
    "NA",
    "#",
    '"',
    "é",
]
WORDS = st.sampled_from([b"\0" * 4, b"\xff" * 4, b"\xff\xff\xff\x7f", b"9999"])
EDITS = st.lists(
    st.tuples(st.integers(0, 2**16), st.binary(min_size=1, max_size=2) | WORDS),
    min_size=1,
    max_size=3,
)
REQUESTS = st.builds(
    Request,
    columns=st.sampled_from([(), (), ["1"], ["x"], ["1-2"]]),
    header=st.sampled_from([None, None, 0, 1, 2]),
    decimal=st.sampled_from([None, None, ".", ","]),
    encoding=st.sampled_from([None, None, "utf-8", "utf-16", "hex"]),
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    for name in FORMATS:
        WRITERS[name](folder / name)
        read(folder / name)  # so that imports do not count as the reader's memory
    return folder


def rows_or_none(path, content, request=None):
    path.unlink(missing_ok=True)  # an earlier example may still map the old file
    path.write_bytes(content)
    tracemalloc.start()
    try:
        rows = read(path, request).rows
    except ValueError as error:
        message, rows = str(error), None
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < MOST_BYTES
    if rows is None:
        assert message.startswith(f"{path}: ")
        assert message.isprintable()
    else:
        assert rows.ndim == 2
        assert 0 < rows.nbytes < MOST_BYTES
    return rows


def edited(content, edits):
    content = bytearray(content)
    for place, patch in edits:
        start = place % len(content)
        content[start : start + len(patch)] = patch
    return bytes(content)


@pytest.mark.parametrize("name", FORMATS)
@given(edits=EDITS)
def test_a_damaged_array_file_never_crashes_a_reader(folder, name, edits):
    rows = rows_or_none(folder / f"damaged-{name}", edited((folder / name).read_bytes(), edits))
    if rows is not None and name == "compressed.npz":  # it has a checksum
        assert rows.tolist() == X.tolist()


@given(edits=EDITS)
def test_a_damaged_gzip_table_is_right_or_refused(folder, edits):
    content = edited(gzip.compress(b"x,y\n1,2\n3,4\n", mtime=0), edits)
    rows = rows_or_none(folder / "damaged.csv.gz", content)
    assert rows is None or rows.tolist() == [[1, 2], [3, 4]]


@given(
    lines=st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=6),
    delimiter=st.sampled_from(",;\t |"),
    request=REQUESTS,
)
def test_a_jumble_of_cells_gives_finite_rows_or_an_error(folder, lines, delimiter, request):
    content = "\n".join(map(delimiter.join, lines)).encode()
    rows = rows_or_none(folder / "jumble.csv", content, request)
    assert rows is None or (np.isfinite(rows).all() and len(rows) <= len(lines))


@given(content=st.binary() | st.text().map(str.encode), request=REQUESTS)
def test_arbitrary_bytes_give_finite_rows_or_an_error(folder, content, request):
    rows = rows_or_none(folder / "bytes.csv", content, request)
    assert rows is None or np.isfinite(rows).all()


@given(
    matrix=arrays(
        float,
        st.tuples(st.integers(1, 6), st.integers(2, 4)),
        elements=st.floats(allow_nan=False, allow_infinity=False) | st.integers(-3, 3),
    ),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.booleans(),
    header=st.booleans(),
)
def test_a_written_table_reads_back_exactly_or_asks(folder, matrix, marks, encoding, title, header):
    delimiter, decimal = marks
    text = io.StringIO()
    text.write("Résumé\r\n" * title)
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerows([list("abcd")[: matrix.shape[1]]] * header)
    writer.writerows([str(value).replace(".", decimal) for value in row] for row in matrix)
    content = text.getvalue().encode(encoding)
    rows = rows_or_none(folder / "table.csv", content)
    if rows is None:
        rows = rows_or_none(folder / "table.csv", content, Request(decimal=decimal))
    assert rows.tolist() == matrix.tolist()
