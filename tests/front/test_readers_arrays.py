import io
import sys
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.numpy
import safetensors.torch
import torch

from torchkmu._front.readers import Request, parquet, read

X = np.arange(12, dtype=np.float32).reshape(4, 3) / 4


def opens(name):
    return not name.endswith(".pt") or torch.__version__ >= "2.6"


def skip_unless_it_opens(name):
    if not opens(name):
        pytest.skip("needs torch 2.6")


def write_fvecs(path):
    np.hstack([np.full((4, 1), 3, np.int32), X.view(np.int32)]).tofile(path)


def write_parquet(path, **columns):
    pq.write_table(pa.table(columns), path)


WRITERS = {
    "plain.npy": lambda path: np.save(path, X),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(X)),
    "big-endian.npy": lambda path: np.save(path, X.astype(">f8")),
    "plain.npz": lambda path: np.savez(path, X=X, ids=np.arange(4)),
    "compressed.npz": lambda path: np.savez_compressed(path, np.asfortranarray(X)),
    "tensor.pt": lambda path: torch.save(torch.tensor(X, requires_grad=True), path),
    "dict.pt": lambda path: torch.save({"X": torch.tensor(X).bfloat16(), "epoch": 3}, path),
    "old.pt": lambda path: torch.save(torch.tensor(X), path, _use_new_zipfile_serialization=False),
    "plain.safetensors": lambda path: safetensors.numpy.save_file({"X": X}, path),
    "plain.fvecs": write_fvecs,
    "lists.parquet": lambda path: write_parquet(path, id=range(4), text=list("abcd"), v=list(X)),
    "fixed.parquet": lambda path: write_parquet(
        path, v=pa.array(list(X), pa.list_(pa.float32(), 3))
    ),
    "groups.parquet": lambda path: pq.write_table(pa.table({"v": list(X)}), path, row_group_size=3),
    "frame.parquet": lambda path: pd.DataFrame(X, [9, 2, 4, 7], list("abc")).to_parquet(path),
}
FORMATS = [name for name in WRITERS if opens(name)]


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_rows(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert read(tmp_path / name).rows.tolist() == X.tolist()


@pytest.mark.parametrize("name", ["plain.npy", "plain.npz", "tensor.pt", "lists.parquet"])
def test_the_content_counts_for_more_than_the_name(tmp_path, name):
    skip_unless_it_opens(name)
    WRITERS[name](tmp_path / name)
    assert read((tmp_path / name).rename(tmp_path / "data.csv")).rows.tolist() == X.tolist()


@pytest.mark.parametrize("name", FORMATS)
def test_a_cut_off_file_is_refused(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.raises(ValueError, match=f"{name}: .*(not a complete|cut off)"):
        read(path)


@pytest.mark.parametrize("name", ["plain.npy", "plain.fvecs"])
@pytest.mark.parametrize(("columns", "expected"), [((), X), (["2-3"], X[:, 1:])])
def test_plain_arrays_stay_memory_mapped(tmp_path, name, columns, expected):
    WRITERS[name](tmp_path / name)
    rows = read(tmp_path / name, Request(columns=columns)).rows
    assert rows.filename == tmp_path / name
    assert rows.tolist() == expected.tolist()


def test_a_vector_is_one_column(tmp_path):
    np.save(tmp_path / "x.npy", [1, 2])
    assert read(tmp_path / "x.npy").rows.tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros((2, 2, 2)), r"shape \(2, 2, 2\)"),
        (np.zeros((0, 3)), r"shape \(0, 3\)"),
        (np.array([["a"]]), "dtype <U1"),
        (np.zeros((2, 2), complex), "dtype complex128"),
    ],
)
def test_an_array_that_is_no_matrix_of_reals_is_refused(tmp_path, array, message):
    np.save(tmp_path / "x.npy", array)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "x.npy")


def test_arrays_appended_to_an_npy_file_are_not_dropped_in_silence(tmp_path):
    with (tmp_path / "x.npy").open("wb") as file:
        np.save(file, X)
        np.save(file, X)
    with pytest.raises(ValueError, match="follow the array"):
        read(tmp_path / "x.npy")


def test_one_of_several_matrices_must_be_chosen(tmp_path):
    np.savez(tmp_path / "x.npz", train=X, test=X[:2])
    with pytest.raises(ValueError, match=r"train \(4, 3\), test \(2, 3\).*--key"):
        read(tmp_path / "x.npz")
    data = read(tmp_path / "x.npz", Request(key="test"))
    assert data.rows.tolist() == X[:2].tolist()
    assert data.notes == ["Used the array test, and left out train."]


class TouchesWhenUnpickled:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("x.npy", np.save),
        ("x.npz", np.savez),
        ("x.pt", lambda path, content: torch.save(content, path)),
        ("x.pkl", lambda path, content: pd.to_pickle(content, path)),
    ],
)
def test_pickled_code_is_never_run(tmp_path, name, write):
    write(tmp_path / name, [TouchesWhenUnpickled(tmp_path / "ran")])
    with pytest.raises(ValueError, match=r"dtype object|code"):
        read(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_a_pt_file_is_refused_where_torch_cannot_open_it_safely(tmp_path, monkeypatch):
    WRITERS["tensor.pt"](tmp_path / "x.pt")
    monkeypatch.setattr(torch, "__version__", "2.5.1")
    with pytest.raises(ValueError, match="Upgrade torch"):
        read(tmp_path / "x.pt")


def test_a_header_cannot_claim_more_than_the_file_holds(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f4", "fortran_order": False, "shape": (10**9, 10**3)}
    np.lib.format.write_array_header_1_0(header, claim)
    (tmp_path / "x.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    if opens("x.pt"):
        torch.save(torch.zeros(1).expand(10**9, 10**3), tmp_path / "x.pt")
    (tmp_path / "x.fvecs").write_bytes(b"\xff\xff\xff\x7f" * 4)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"not a complete|more values|cut off"):
            read(path)


@pytest.mark.parametrize(
    ("name", "method"), [("tensor.pt", zipfile.ZIP_DEFLATED), ("plain.npz", zipfile.ZIP_BZIP2)]
)
def test_a_repacked_archive_is_refused(tmp_path, name, method):
    skip_unless_it_opens(name)
    WRITERS[name](tmp_path / name)
    repacked = tmp_path / "repacked"
    with zipfile.ZipFile(tmp_path / name) as old, zipfile.ZipFile(repacked, "w", method) as new:
        for member in old.namelist():
            new.writestr(member, old.read(member))
    with pytest.raises(ValueError, match="another program"):
        read(repacked)


def test_an_fvecs_row_of_another_length_is_named(tmp_path):
    np.array([[1, 0], [1, 0], [2, 0]], np.int32).tofile(tmp_path / "x.fvecs")
    with pytest.raises(ValueError, match="row 3 has 2 values"):
        read(tmp_path / "x.fvecs")


def test_parquet_says_which_columns_it_left_out(tmp_path):
    write_parquet(tmp_path / "x", id=range(4), text=list("abcd"), tokens=[[1]] * 4, v=list(X))
    data = read(tmp_path / "x")
    assert data.names == ["v"]
    assert [str(column) for column in data.left_out] == ["id", "text", "tokens"]


def test_parquet_with_two_embeddings_needs_a_choice(tmp_path):
    write_parquet(tmp_path / "x", a=list(X), b=list(-X), price=[Decimal("1.5")] * 4)
    with pytest.raises(ValueError, match="a, b all hold vectors"):
        read(tmp_path / "x")
    rows = read(tmp_path / "x", Request(columns=["price,b"])).rows
    assert rows.tolist() == [[1.5, *row] for row in -X]


@pytest.mark.parametrize("bad", [None, [], [1.0], [1.0, None], [1.0, float("nan")]])
def test_a_bad_parquet_row_is_named(tmp_path, bad):
    write_parquet(tmp_path / "x", v=[[1.0, 2.0], [3.0, 4.0], bad])
    with pytest.raises(ValueError, match="row 3, column v"):
        read(tmp_path / "x")


def test_parquet_that_would_inflate_beyond_reason_is_refused(tmp_path):
    row = np.zeros(1000 * parquet.MOST_VALUES_PER_BYTE, np.int8)  # the file has under 1000 bytes
    write_parquet(tmp_path / "x", v=pa.ListArray.from_arrays([0, len(row)], row))
    with pytest.raises(ValueError, match="inflates"):
        read(tmp_path / "x")


def test_parquet_without_pyarrow_says_what_to_install(tmp_path, monkeypatch):
    write_parquet(tmp_path / "x", v=list(X))
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ValueError, match="pip install pyarrow"):
        read(tmp_path / "x")
