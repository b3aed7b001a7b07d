"""From checked input to `Rows`: on which device, in which float type, and in which units."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchkmu._compute.hardware import Hardware
from torchkmu._compute.rows import Rows
from torchkmu._compute.team import Team
from torchkmu._compute.weights import Weights
from torchkmu._entry.survey import Survey

# Lengths between 2^-e and 2^e can be squared, weighted and summed in each float type.
SAFE_EXPONENT = {torch.float32: 36, torch.float64: 400}


def place(
    found: Survey,
    dtype: torch.dtype,
    peak: float,
    spherical: bool,
    room: int,
    hardware: Hardware,
    team: Team,
) -> Rows:
    """Rows of unit weight, in `dtype` if that can hold their squares and those of `peak`."""
    hardware.prepare()
    data = found.data
    misplaced = data.device != hardware.device or (data.stride(1) != 1 and data.shape[1] > 1)
    if misplaced and (size := data.numel() * data.element_size()) <= room * 3 // 4:
        held = dtype if data.dtype == torch.float64 else data.dtype
        if held == data.dtype or peak < 2.0 ** SAFE_EXPONENT[held]:
            if held != data.dtype or not data.is_contiguous():
                data = Hardware.of(data.device).large_copy(data, held)
            data, room = data.to(hardware.device), room - size
    total = team.counts(found.n)[0]
    rows = Rows(data, found.problems, total, None, dtype, 1.0, spherical, room, hardware, team)
    if found.born_unit and found.data.dtype == dtype:
        rows = replace(rows, born_unit=True)
    peaks = () if spherical else (found.peak, peak)
    if not _out_of_range(rows, peaks):
        return replace(rows, moderate=team.counts(_extreme(peaks, torch.float32)) == [0])
    rows = widened(rows)
    if not spherical and _out_of_range(rows, peaks):
        exponent = SAFE_EXPONENT[rows.dtype] - math.frexp(peak)[1]
        rows = replace(rows, gain=2.0 ** min(exponent, 2.5 * SAFE_EXPONENT[rows.dtype]))
    return rows


def widened(rows: Rows) -> Rows:
    unit_dtype = rows.unit_dtype or rows.dtype
    return replace(rows, dtype=rows.hardware.wide, unit_dtype=unit_dtype)


def weigh(rows: Rows, weights: Weights | None) -> Rows:
    """The rows with weights of at most one, in a unit that is a power of two."""
    team = rows.team
    if not team.counts(weights is not None)[0]:
        return rows
    weights = weights or Weights(rows.weights.view(rows.problems, rows.n))
    least, most = math.inf, 0.0
    for values in map(weights.read, rows.blocks()):
        least = min(least, float(values.where(values > 0, math.inf).amin()))
        most = max(most, float(values.amax()))
    least, most = team.least(least), team.most(most)
    if least < most * 2.0 ** -SAFE_EXPONENT[rows.dtype]:
        rows = widened(rows)
    return replace(rows, weighting=weights._replace(unit=2.0 ** math.frexp(most)[1]))


def as_rows_are(points: Tensor, rows: Rows) -> Tensor:
    """A copy of points (..., d) as (m, d), in the type, place and units of read rows."""
    points = points.to(rows.dtype, copy=True).to(rows.device).flatten(0, -2).contiguous()
    return points.mul_(rows.gain)


def _out_of_range(rows: Rows, peaks: tuple[float, ...]) -> bool:
    gap = 2.0 ** -SAFE_EXPONENT[rows.dtype]
    twins = (_has_near_twins(x, gap) for _, x in rows.glances())
    return rows.team.counts(_extreme(peaks, rows.dtype) or any(twins))[0] > 0


def _extreme(peaks: tuple[float, ...], dtype: torch.dtype) -> bool:
    limit = 2.0 ** SAFE_EXPONENT[dtype]
    return any(peak > limit or 0 < peak < 1 / limit for peak in peaks)


def _has_near_twins(x: Tensor, gap: float) -> bool:
    """Whether some rows of x (B, m, d) differ by less than `gap`, which would square to zero."""
    if not ((x != 0) & (x.abs() < gap)).any():
        return False
    # Twins are next to each other along almost any line.
    line = torch.arange(2, 2 + x.shape[2], dtype=x.dtype, device=x.device).sqrt_()
    gaps = x.take_along_dim((x * line).sum(2, keepdim=True).argsort(1), 1).diff(dim=1).abs().amax(2)
    return bool(((gaps > 0) & (gaps < gap)).any())
