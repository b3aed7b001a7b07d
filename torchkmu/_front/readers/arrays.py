"""Files of plain arrays: .npy, .npz, .pt, safetensors and .fvecs. No code in them is ever run."""

import io
import pickle
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import safetensors
import torch
from torch.torch_version import TorchVersion

from torchkmu._front.readers.columns import choose
from torchkmu._front.readers.request import Column, Data, Request, listing, parsing, shown

SAFE_TORCH = "2.6"  # before it, a crafted file could run code despite weights_only=True
LONGEST_NPY_HEADER = 2**14  # bytes. NumPy refuses longer ones, but only after allocating them


class NpyHeader(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    length: int


def read_npy(path: Path, request: Request) -> Data:
    with parsing(".npy"), path.open("rb") as file:
        dtype = _npy_header(file).dtype
    _check_dtype(dtype)
    with parsing(".npy"):
        array = np.lib.format.open_memmap(path, mode="r")
    if spare := path.stat().st_size - array.offset - array.nbytes:
        raise ValueError(
            f"{spare:,} bytes follow the array, as when np.save appends to a file. "
            "Join the arrays, and save them as one."
        )
    return _as_data(array, request)


def read_npz(path: Path, request: Request) -> Data:
    _check_packing(path, zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    with parsing(".npz"), zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        headers = {name.removesuffix(".npy"): _npy_header(archive.open(name)) for name in members}
    key, notes = _pick({name: header.shape for name, header in headers.items()}, request)
    header = headers[key]
    _check_dtype(header.dtype)
    # np.load would allocate what the header claims. This allocates what the archive holds.
    with parsing(".npz"), zipfile.ZipFile(path) as archive:
        flat = np.frombuffer(archive.read(f"{key}.npy"), header.dtype, offset=header.length)
        array = flat.reshape(header.shape, order="F" if header.fortran_order else "C")
    return _as_data(array, request, notes)


def read_safetensors(path: Path, request: Request) -> Data:
    with parsing("safetensors"), safetensors.safe_open(path, "pt") as file:
        shapes = {name: file.get_slice(name).get_shape() for name in file.keys()}  # noqa: SIM118
    key, notes = _pick(shapes, request)
    with parsing("safetensors"), safetensors.safe_open(path, "pt") as file:
        tensor = file.get_tensor(key)
    return _as_data(_plain(tensor, path), request, notes)


def read_torch(path: Path, request: Request) -> Data:
    if TorchVersion(torch.__version__) < SAFE_TORCH:
        raise ValueError(
            f"only torch {SAFE_TORCH} and later open a .pt file safely. "
            "Upgrade torch, or save the data as .npy or safetensors."
        )
    content = _unpickle_tensors(path)
    if isinstance(content, torch.Tensor):
        return _as_data(_plain(content, path), request)
    entries = content.items() if isinstance(content, Mapping) else ()
    tensors = {str(name): value for name, value in entries if isinstance(value, torch.Tensor)}
    if not tensors:
        raise ValueError(
            "it holds no tensor or dict of tensors that loads without running code. "
            "Save the rows as one tensor: torch.save(X, path)."
        )
    key, notes = _pick(
        {name: () if t.is_nested else t.shape for name, t in tensors.items()}, request
    )
    return _as_data(_plain(tensors[key], path), request, notes)


def read_fvecs(path: Path, request: Request) -> Data:
    """Each row is its length d as an int32, then d float32 values."""
    with path.open("rb") as file:
        d = int.from_bytes(file.read(4), "little", signed=True)
    size = path.stat().st_size
    if d < 1 or size % (4 * (d + 1)):
        raise ValueError(
            f"its {size:,} bytes do not make whole rows of {d:,} values. "
            "It is cut off, or not an .fvecs file."
        )
    words = np.memmap(path, "<i4", "r").reshape(-1, d + 1)
    row = int((words[:, 0] != d).argmax())
    if row:
        raise ValueError(f"row {row + 1:,} has {words[row, 0]:,} values, but the first has {d:,}.")
    return _as_data(words[:, 1:].view("<f4"), request)


def _npy_header(file: IO[bytes]) -> NpyHeader:
    top, npy = io.BytesIO(file.read(LONGEST_NPY_HEADER)), np.lib.format
    parse = npy.read_array_header_1_0 if npy.read_magic(top)[0] == 1 else npy.read_array_header_2_0
    return NpyHeader(*parse(top), top.tell())


def _check_dtype(dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        raise ValueError(
            f"the array has dtype {shown(dtype)}. Save it as real numbers, such as float32."
        )


def _check_packing(path: Path, *methods: int) -> None:
    """Other methods can inflate a millionfold, and torch would map packed bytes as numbers."""
    with parsing("zip"), zipfile.ZipFile(path) as archive:
        repacked = any(member.compress_type not in methods for member in archive.infolist())
    if repacked:
        raise ValueError("another program has compressed it. Give the file as it was saved.")


def _unpickle_tensors(path: Path) -> object:
    """What the file holds, or None if that is more than tensors and plain containers."""
    with parsing("PyTorch"):
        zipped = zipfile.is_zipfile(path)
    if zipped:
        _check_packing(path, zipfile.ZIP_STORED)
    # From memory, the old format's reads cannot ask for more than there is.
    source = path if zipped else io.BytesIO(path.read_bytes())
    with parsing("PyTorch"):
        try:
            return torch.load(source, "cpu", weights_only=True, mmap=zipped)
        except pickle.UnpicklingError:
            return None


def _plain(tensor: torch.Tensor, path: Path) -> torch.Tensor:
    odd = tensor.is_complex() or tensor.is_quantized or tensor.is_meta or tensor.is_nested
    if odd or tensor.layout != torch.strided:
        raise ValueError("the tensor is not a dense one of real numbers. Save it as float32.")
    if tensor.nbytes > path.stat().st_size:
        raise ValueError("the tensor has more values than the file holds. Save X.contiguous().")
    return tensor.detach()


def _pick(shapes: Mapping[str, Sequence[int]], request: Request) -> tuple[str, list[str]]:
    """The array asked for, or the only one that can be meant, with a note of the choice."""
    likely = [name for name, shape in shapes.items() if len(shape) >= 2] or list(shapes)
    if request.key is not None:
        likely = [request.key] if request.key in shapes else []
    if len(likely) != 1:
        held = listing([f"{shown(name)} {tuple(shape)}" for name, shape in shapes.items()])
        raise ValueError(f"it holds {held}. Choose one with --key." if held else "it is empty.")
    key = likely[0]
    others = [shown(name) for name in shapes if name != key]
    return key, [f"Used the array {shown(key)}, and left out {listing(others)}."] if others else []


def _as_data(array: Any, request: Request, notes: Sequence[str] = ()) -> Data:
    if array.ndim not in (1, 2) or 0 in array.shape:
        raise ValueError(
            f"the array has shape {tuple(array.shape)}, but the command needs (rows, columns) "
            "with at least one of each. Reshape it."
        )
    rows = array[:, None] if array.ndim == 1 else array
    if not request.columns and not request.weights:
        return Data(rows, notes=list(notes))
    used, left_out = choose([Column(i) for i in range(rows.shape[1])], request)
    positions = [column.position for column in used]
    first, stop = positions[0], positions[-1] + 1
    adjacent = positions == list(range(first, stop))  # a slice stays memory-mapped
    return Data(rows[:, first:stop] if adjacent else rows[:, positions], used, left_out, [*notes])
