"""A Result as a safetensors file. docs/saving.md describes the format."""

import json
import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchkmu._entry.atomic import replacing
from torchkmu._entry.history import NUMBERS, PLACES, Packed, packed_history
from torchkmu._entry.result import Result

VERSION = 1
METADATA_KEY = "torchkmu"
FLOATS = (torch.float32, torch.float64)
RESULT_TENSORS = ("centers", "labels", "counts", "sse", "initial_sse")

Tensors = dict[str, Tensor]


def save(
    result: Result, path: str | os.PathLike[str], columns: Sequence[str] | None = None
) -> None:
    """Write `result`, and the names of the columns that it was fitted on if they have any."""
    tensors = {name: getattr(result, name) for name in RESULT_TENSORS}
    tensors |= {f"history.{name}": column for name, column in packed_history(result).items()}
    # Copies, because safetensors refuses tensors that share memory, as the two SSEs may.
    tensors = {name: t.detach().to("cpu", copy=True).contiguous() for name, t in tensors.items()}
    details = {
        "version": VERSION,
        "metric": result.metric,
        "seed": str(result.seed),  # most JSON readers round integers above 2^53
        "stop_reason": result.stop_reason,
        "columns": columns,
        "crc32": _checksum(tensors),
    }
    with replacing(path) as file:
        file.write(safetensors.torch.save(tensors, {METADATA_KEY: json.dumps(details)}))


def load(path: str | os.PathLike[str]) -> Result:
    """The Result that `Result.save` or `torchkmu fit` wrote, on the CPU. It runs no code.

    Raises:
        ValueError: The file is cut off, damaged, not torchkmu's, or from a newer release.
    """
    return load_with_columns(path)[0]


def load_with_columns(path: str | os.PathLike[str]) -> tuple[Result, list[str] | None]:
    path = Path(path).expanduser()
    path.open("rb").close()  # Python's errors for a missing or unreadable file are the clearer
    try:
        # Older versions of safetensors put their tensors on the default device.
        with torch.device("cpu"), safetensors.safe_open(path, "pt") as file:
            details = _details(file.metadata() or {})
            # Copies, so that the result outlives a change to the mapped file.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        result = _unpack(tensors, details)
        _require(details.get("crc32") == _checksum(tensors), "crc32")
        return result, _columns(details, result.centers.shape[-1])
    except (safetensors.SafetensorError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"Cannot load {path}: it is cut off, or not a safetensors file ({error}). "
            "Give a complete file written by Result.save or `torchkmu fit`."
        ) from error
    except ValueError as error:
        raise ValueError(f"Cannot load {path}: {error}") from None


def _checksum(tensors: Tensors) -> int:
    """safetensors has none, and a copy that stopped halfway can leave zeros that look sound."""
    checksum = 0
    for name in sorted(tensors):
        checksum = zlib.crc32(tensors[name].numpy().data, checksum)
    return checksum


def _details(metadata: dict[str, str]) -> dict[str, Any]:
    if METADATA_KEY not in metadata:
        raise ValueError("it is a safetensors file, but torchkmu did not write it.")
    try:
        details = json.loads(metadata[METADATA_KEY])
    except (ValueError, RecursionError):
        details = None
    _require(isinstance(details, dict), "metadata")
    version = details.get("version")
    _require(type(version) is int and version >= 1, "version")
    if version > VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads up to version {VERSION}. "
            "Upgrade torchkmu."
        )
    return details


def _unpack(tensors: Tensors, details: dict[str, Any]) -> Result:
    _require("centers" in tensors, "centers")
    centers = tensors["centers"]
    _require(centers.ndim in (2, 3) and centers.dtype in FLOATS and centers.numel() > 0, "centers")
    _require(bool(centers.isfinite().all()), "centers")
    *batch, k, d = centers.shape
    labels = _tensor(tensors, "labels", (*batch, None), torch.int64)
    _require(bool(((labels >= 0) & (labels < k)).all()), "labels")
    history: Any = _history(tensors, batch[0] if batch else 1, d)
    _require(details.get("metric") in ("euclidean", "cosine"), "metric")
    return Result(
        centers=centers,
        labels=labels,
        counts=_tensor(tensors, "counts", (*batch, k), torch.int64),
        sse=_tensor(tensors, "sse", batch, torch.float64),
        initial_sse=_tensor(tensors, "initial_sse", batch, torch.float64),
        history=history,
        stop_reason=_stop_reason(details, batch),
        seed=_seed(details),
        metric=details["metric"],
    )


def _history(tensors: Tensors, problems: int, d: int) -> Packed:
    rounds = _sum_of_counts(tensors, "history.rounds", problems)
    places = _sum_of_counts(tensors, "history.recorded", rounds)
    for name, dtype in NUMBERS.items():
        _tensor(tensors, f"history.{name}", [rounds], dtype)
    for name in PLACES:
        _tensor(tensors, f"history.{name}", [places, d], *FLOATS)
    return {name: tensors[f"history.{name}"] for name in ("rounds", "recorded", *NUMBERS, *PLACES)}


def _sum_of_counts(tensors: Tensors, name: str, length: int) -> int:
    counts = _tensor(tensors, name, [length], torch.int64).tolist()
    _require(min(counts, default=0) >= 0, name)
    return sum(counts)


def _tensor(
    tensors: Tensors, name: str, shape: Sequence[int | None], *dtypes: torch.dtype
) -> Tensor:
    """The tensor `name`, if it has this shape (None is any size) and one of these dtypes."""
    _require(name in tensors, name)
    tensor = tensors[name]
    _require(tensor.dtype in dtypes and tensor.ndim == len(shape), name)
    _require(
        all(want in (None, size) for want, size in zip(shape, tensor.shape, strict=True)), name
    )
    return tensor


def _stop_reason(details: dict[str, Any], batch: list[int]) -> str | tuple[str, ...]:
    reason: Any = details.get("stop_reason")
    _require(_are_strings(reason, batch[0]) if batch else isinstance(reason, str), "stop_reason")
    return tuple(reason) if batch else reason


def _seed(details: dict[str, Any]) -> int:
    seed: Any = details.get("seed")
    _require(isinstance(seed, str) and seed.removeprefix("-").isdecimal(), "seed")
    return int(seed)


def _columns(details: dict[str, Any], d: int) -> list[str] | None:
    columns = details.get("columns")
    _require(columns is None or _are_strings(columns, d), "columns")
    return columns


def _are_strings(value: object, count: int) -> bool:
    return isinstance(value, list) and [type(item) for item in value] == [str] * count


def _require(sound: bool, part: str) -> None:
    if not sound:
        raise ValueError(f"it is damaged ({part!r} is missing or wrong). Save or copy it again.")
