"""Checks of the data, and what one look at all of it tells."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchkmu._compute.rows import is_unit
from torchkmu._compute.weights import Weights
from torchkmu._entry.arrays import as_tensor

MAX_ROWS = 1 << 34  # in one process, over all problems
MAX_CENTERS = 1 << 24  # over all problems
MAX_COLUMNS = 1 << 20
MAX_VALUE = 1e150  # its square, and sums of such, still fit in float64
# Means of integers above this need more digits than float32 has.
NARROW_INTEGERS = 1 << 16
# The data is read this many values at a time.
CPU_CHUNK, GPU_CHUNK = 1 << 20, 1 << 26


@dataclass(frozen=True)
class Survey:
    """The input on one rank.

    Attributes:
        data: (B * n, d).
        weights: None if all are one.
        peak: The largest magnitude in the data.
        born_unit: The rows are wanted at unit length, and have that already, as many embeddings do.
    """

    data: Tensor
    problems: int
    batched: bool
    weights: Weights | None
    peak: float
    born_unit: bool

    @property
    def n(self) -> int:
        return len(self.data) // self.problems

    @property
    def needs_float64(self) -> bool:
        if self.data.is_floating_point():
            return self.data.dtype == torch.float64
        return self.peak > NARROW_INTEGERS


def shaped(X: Any) -> Tensor:
    """X as (n, d) or (B, n, d), within the limits. It is not yet read."""
    X = as_tensor(X, "X")
    if X.ndim not in (2, 3):
        remedy = "For one column, use X[:, None]" if X.ndim < 2 else "Use X.reshape(-1, d)"
        raise ValueError(
            f"X must be (n, d) or (B, n, d), but its shape is {tuple(X.shape)}. {remedy}."
        )
    if X.shape[-1] == 0 or (X.ndim == 3 and len(X) == 0):
        raise ValueError(f"X is empty: its shape is {tuple(X.shape)}. Pass some data.")
    if X.shape[-1] > MAX_COLUMNS:
        raise ValueError(
            f"X has {X.shape[-1]:,} columns, above the limit of {MAX_COLUMNS:,}. "
            "Project it to fewer, or transpose it if its rows are in its columns."
        )
    if X.shape[:-1].numel() > MAX_ROWS:
        raise ValueError(
            f"X has {X.shape[:-1].numel():,} rows, above the limit of {MAX_ROWS:,} for a process. "
            "Fit a sample, or shard it with group=."
        )
    return X


def survey(
    X: Tensor, weights: Any = None, *, spherical: bool = False, mask_zero_rows: bool = False
) -> Survey:
    if weights is not None:
        weights = _checked_weights(as_tensor(weights, "weights"), X.shape[:-1])
    data, problems = X.flatten(0, -2), X.shape[:-2].numel()
    peak = checked_peak(data.view(X.shape), "X")  # X itself might be copied a second time
    born_unit = spherical and _all_unit(data)
    if mask_zero_rows and len(data) and not born_unit:
        pointed = torch.cat(list(map(_pointed, _chunks(data)))).view(problems, -1)
        if not pointed.all():
            weights = weights.masked(pointed) if weights else Weights(pointed)
    return Survey(data, problems, X.ndim == 3, weights, peak, born_unit)


def checked_peak(values: Tensor, name: str) -> float:
    """The largest magnitude in (n, d) or (B, n, d), all of which must be finite and in range."""
    peak, start = 0.0, 0
    for chunk in _chunks(values.flatten(0, -2)) if values.numel() else ():
        at_once = chunk.is_cpu and chunk.is_contiguous()  # or `aminmax` would copy it
        ends = chunk.aminmax() if at_once else (chunk.amin(), chunk.amax())
        least, most = torch.stack(ends).tolist()
        if not -MAX_VALUE <= least <= most <= MAX_VALUE:
            row, column = (~(chunk.cpu().double().abs() <= MAX_VALUE)).nonzero()[0].tolist()
            raise _bad_value(name, float(chunk[row, column]), start + row, values.shape[:-1])
        peak, start = max(peak, -least, most), start + len(chunk)
    return float(peak)


def _checked_weights(weights: Tensor, shape: torch.Size) -> Weights:
    if weights.shape not in (shape, shape[-1:]):
        raise ValueError(
            f"weights has shape {tuple(weights.shape)}, but X needs {tuple(shape)}. "
            "Pass one weight for each row."
        )
    checked_peak(weights[..., None], "weights")
    if (negative := weights < 0).any():
        where = _place(int(negative.flatten().nonzero()[0]), weights.shape)
        raise ValueError(f"weights is negative in {where}. Use zero to leave a row out.")
    return Weights(weights.expand(shape[:-1].numel(), shape[-1]))


def _all_unit(rows: Tensor) -> bool:
    precise = rows.dtype in (torch.float32, torch.float64)
    return precise and all(is_unit(chunk).all() for chunk in _chunks(rows))


def _pointed(rows: Tensor) -> Tensor:
    """Which are not zero. The first column usually tells, and `any` is slow."""
    first = rows[:, 0] != 0
    return first if first.all() else (rows.amax(1) != 0) | (rows.amin(1) != 0)


def _chunks(rows: Tensor) -> Any:
    size = max(1, (CPU_CHUNK if rows.device.type == "cpu" else GPU_CHUNK) // rows.shape[1])
    return (rows[start : start + size] for start in range(0, len(rows), size))


def _bad_value(name: str, value: float, row: int, shape: torch.Size) -> ValueError:
    found = f"{name} has {'NaN' if math.isnan(value) else value} in {_place(row, shape)}"
    if math.isfinite(value):
        return ValueError(f"{found}, beyond the limit of {MAX_VALUE}. Use larger units.")
    return ValueError(f"{found}, and must be finite. Drop or fill such rows.")


def _place(row: int, shape: torch.Size) -> str:
    if len(shape) == 1:
        return f"row {row}"
    return f"row {row % shape[1]} of problem {row // shape[1]}"
