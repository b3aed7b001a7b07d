"""Which back ends suit some rows, from the quickest to the most precise."""

import os

import torch

from torchkmu._compute import fused, onednn
from torchkmu._compute.floats import Floats, OneDnn
from torchkmu._compute.int8 import Int8
from torchkmu._compute.narrow import Half
from torchkmu._compute.nearest import Backend, Plain
from torchkmu._compute.rows import Rows
from torchkmu._compute.tiled import Tiled

VARIABLE = "TORCHKMU_BACKEND"
CHOICES = ("auto", "plain", "tiled", "triton")

# With fewer columns or centers than this, the product is the lesser cost and rounding does not pay.
# But rows that are kept are quicker to read once rounded, however few the centers.
NARROW_MIN_D = 48
NARROW_MIN_K = 32
# Nor does it pay in problems of fewer multiplications a pass than this.
NARROW_MIN_WORK = 1 << 27
# A CPU that rounds the rows anew for each pass gains nothing with fewer centers than this.
INT8_UNKEPT_MIN_K = 128
# Rounding float64 rows to float32 pays with this many distances a pass.
ROUNDED_MIN_DISTANCES = 1 << 15
# Sums of int8 products overflow past this many columns.
INT8_MAX_D = 1 << 16


def forced() -> str:
    choice = os.environ.get(VARIABLE) or "auto"
    if choice not in CHOICES:
        raise ValueError(f"{VARIABLE}={choice!r} is unknown. Use one of {', '.join(CHOICES)}.")
    return choice


def ladder(rows: Rows, k: int, *, narrow: bool, reused: bool) -> list[Backend]:
    """The last is always the plain one. `narrow` admits types with fewer bits than the rows'."""
    choice = forced()
    if choice == "plain":
        return [Plain(rows)]
    rungs: list[Backend] = []
    rounded = narrow and rows.moderate and len(rows) * k >= ROUNDED_MIN_DISTANCES
    if rows.dtype == torch.float32 or rounded:
        narrow = narrow and _narrow_pays(rows, max(k, NARROW_MIN_K) if reused else k)
        if choice == "triton" or (choice == "auto" and rows.device.type == "cuda"):
            rungs = fused.rungs(rows, narrow=narrow, reused=reused, forced=choice == "triton")
        rungs = rungs or _tensor_ops(rows, k, narrow, reused)
    if rows.hardware.wide == torch.float64:
        rungs.append(Floats(rows, torch.float64, reused))
    return [*rungs, Plain(rows)]


def _narrow_pays(rows: Rows, k: int) -> bool:
    return rows.d >= NARROW_MIN_D and k >= NARROW_MIN_K and rows.n * k * rows.d >= NARROW_MIN_WORK


def _tensor_ops(rows: Rows, k: int, narrow: bool, reused: bool) -> list[Backend]:
    """A float32 `matmul` is used only where no global setting can lower its precision."""
    rungs: list[Tiled] = []
    if rows.device.type == "cpu":
        if onednn.has_float_product():
            rungs.append(OneDnn(rows, reused))
        if narrow and rows.d <= INT8_MAX_D and onednn.has_int8_product():
            finer = rungs[0] if rungs else Floats(rows, torch.float64, reused=False)
            if (int8 := Int8(rows, reused, finer)).keeps or k >= INT8_UNKEPT_MIN_K:
                rungs.insert(0, int8)
        immune = not onednn.is_on()
    elif rows.device.type == "cuda":
        if narrow and Half.available(rows.device):
            rungs.append(Half(rows, reused))
        immune = torch.cuda.get_device_capability(rows.device) < (8, 0)  # TF32 came with Ampere
    else:
        immune = True
    return [*rungs, Floats(rows, torch.float32, reused)] if immune else [*rungs]
