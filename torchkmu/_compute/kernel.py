"""The Triton kernels: `encode` rounds points to float16, and `search` finds the two nearest.

A point about the origin is near `step * code`, where the step is a power of two of its own. A
split code has a second float16 for what the first leaves over, which makes 22 bits. So tensor cores
serve float32 too, and no setting of torch's has a say in the precision.

No argument is specialized on its value. So a `Layout` has one binary of `search`, and one of
`encode` for each input dtype, and the binaries that were checked are the ones that run.
"""

from typing import NamedTuple

import triton
import triton.language as tl

# A code's largest value is in [2^14, 2^15): the top of float16's range, far from its subnormals.
TOP_EXPONENT = tl.constexpr(14)
INFINITY_BITS = tl.constexpr(0x7F800000)
LAST_KEY = tl.constexpr(0x7FFFFFFF)
FLOAT32_MAX = tl.constexpr(3.4028234e38)

# `encode` is bound by memory: small tiles keep many programs in flight.
ENCODE_TILE = 2048


class Layout(NamedTuple):
    """How the work is cut up. It is chosen by d and never by timing, so a seeded fit repeats.

    Attributes:
        split: Codes have two float16 for each value.
        whole: A row fits in one tile of columns, so it is loaded only once.
        rows, centers, columns: The sides of a tile.
    """

    split: bool
    whole: bool
    rows: int
    centers: int
    columns: int
    warps: int
    stages: int

    @staticmethod
    def of(d: int, split: bool) -> "Layout":
        return next(x for x in LAYOUTS if x.split == split and (d <= x.columns or not x.whole))

    def encode_options(self) -> dict[str, int]:
        sides = {"ROWS": ENCODE_TILE // self.columns, "COLUMNS": self.columns}
        return {"SPLIT": self.split, **sides, "enable_fp_fusion": True}

    def search_options(self) -> dict[str, int]:
        sides = {"ROWS": self.rows, "CENTERS": self.centers, "COLUMNS": self.columns}
        launch = {"num_warps": self.warps, "num_stages": self.stages, "enable_fp_fusion": True}
        return {"SPLIT": self.split, "WHOLE": self.whole, **sides, **launch}


# Tiles are as large as they can be without spilling registers or passing the 99 KB of shared memory
# that consumer GPUs have.
LAYOUTS = (
    Layout(split=False, whole=True, rows=128, centers=64, columns=32, warps=4, stages=3),
    Layout(split=False, whole=True, rows=128, centers=64, columns=64, warps=4, stages=3),
    Layout(split=False, whole=True, rows=128, centers=64, columns=128, warps=8, stages=3),
    Layout(split=False, whole=False, rows=128, centers=128, columns=64, warps=8, stages=3),
    Layout(split=True, whole=True, rows=128, centers=64, columns=16, warps=4, stages=3),
    Layout(split=True, whole=True, rows=128, centers=64, columns=32, warps=4, stages=3),
    Layout(split=True, whole=True, rows=128, centers=64, columns=64, warps=8, stages=3),
    Layout(split=True, whole=False, rows=128, centers=64, columns=32, warps=8, stages=3),
)


@triton.jit(do_not_specialize=["data", "index", "origin", "stride", "m", "d"])
def encode(
    data: tl.tensor,  # (any, d), with rows `stride` apart
    index: tl.tensor,  # (B, m): which rows of `data`
    origin: tl.tensor,  # (B, d)
    codes: tl.tensor,  # out, (B, m, 1 or 2, d padded with zeros to a multiple of COLUMNS)
    sizes: tl.tensor,  # out, (B, m, 2): step and squared length
    gain: tl.float32,
    stride: tl.int64,
    m: tl.int64,
    d: tl.int32,
    SPLIT: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    problem, slots, live = _my_rows(m, ROWS)
    columns = tl.arange(0, COLUMNS)[None, :]
    data += tl.load(index + slots)[:, None] * stride
    origin += problem * d

    peaks = tl.zeros((ROWS, COLUMNS), tl.float32)
    squares = tl.zeros((ROWS, COLUMNS), tl.float32)
    for start in range(0, d, COLUMNS):
        x = _centered(data, origin, gain, start + columns, d)
        peaks = tl.maximum(peaks, tl.abs(x))
        squares += x * x
    exponent = (tl.max(peaks, 1).to(tl.int32, bitcast=True) >> 23) - TOP_EXPONENT
    exponent = tl.maximum(exponent, 1)
    step = (exponent << 23).to(tl.float32, bitcast=True)
    inverse = ((254 - exponent) << 23).to(tl.float32, bitcast=True)
    tl.store(sizes + 2 * slots, step, live)
    # Finite, so that a scale of zero gives zero however far off a center is.
    tl.store(sizes + 2 * slots + 1, tl.minimum(tl.sum(squares, 1), FLOAT32_MAX), live)

    width = tl.cdiv(d, COLUMNS) * COLUMNS
    codes += slots[:, None] * (width * (1 + SPLIT)) + columns
    for start in range(0, d, COLUMNS):
        x = _centered(data, origin, gain, start + columns, d) * inverse[:, None]
        high = x.to(tl.float16)
        tl.store(codes + start, high, live[:, None])
        if SPLIT:
            tl.store(codes + width + start, (x - high.to(tl.float32)).to(tl.float16), live[:, None])


@triton.jit(do_not_specialize=["index", "scale", "m", "k", "d"])
def search(
    row_codes: tl.tensor,
    row_sizes: tl.tensor,
    index: tl.tensor,  # (B, m): which of the row codes
    center_codes: tl.tensor,
    center_sizes: tl.tensor,
    scale: tl.tensor,  # (B, k)
    labels: tl.tensor,  # out, (B, m), like the next three
    runners: tl.tensor,
    firsts: tl.tensor,
    seconds: tl.tensor,
    m: tl.int64,
    k: tl.int32,
    d: tl.int32,
    SPLIT: tl.constexpr,
    WHOLE: tl.constexpr,
    ROWS: tl.constexpr,
    CENTERS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Each program holds some rows, and sweeps their problem's centers a tile at a time."""
    problem, slots, live = _my_rows(m, ROWS)
    lanes, columns = tl.arange(0, CENTERS), tl.arange(0, COLUMNS)
    width = tl.cdiv(d, COLUMNS) * COLUMNS
    rows = tl.load(index + slots)
    row_step, row_square = tl.load(row_sizes + 2 * rows), tl.load(row_sizes + 2 * rows + 1)
    row_codes += rows[:, None] * (width * (1 + SPLIT)) + columns[None, :]
    if WHOLE:
        x, x_low = _load(row_codes, width, SPLIT)

    label, runner = tl.zeros((ROWS,), tl.int32), tl.zeros((ROWS,), tl.int32)
    first = tl.full((ROWS,), INFINITY_BITS, tl.int32)
    second = first
    for base in range(0, k, CENTERS):
        centers = problem * k + tl.minimum(base + lanes, k - 1)
        tile = center_codes + centers[None, :] * (width * (1 + SPLIT)) + columns[:, None]
        dots = tl.zeros((ROWS, CENTERS), tl.float32)
        if WHOLE:
            dots = _add_product(dots, x, x_low, tile, width, SPLIT)
        else:
            for start in range(0, width, COLUMNS):
                x, x_low = _load(row_codes + start, width, SPLIT)
                dots = _add_product(dots, x, x_low, tile + start, width, SPLIT)

        real = lanes < k - base  # the other lanes are infinitely far
        sizes = center_sizes + 2 * (problem * k + base) + 2 * lanes
        factor = tl.load(scale + (problem * k + base) + lanes, real, 1.0)
        step, offset = tl.load(sizes, real, 0.0), tl.load(sizes + 1, real, float("inf")) * factor
        distances = dots * (-2 * row_step[:, None]) * step[None, :] + row_square[:, None]
        distances = distances * factor[None, :] + offset[None, :]

        # Without their sign, floats order like their bits, and NaN comes last. With the lane in the
        # low bits, one minimum finds both distance and center.
        keys = distances.to(tl.int32, bitcast=True) & (LAST_KEY - (CENTERS - 1)) | lanes[None, :]
        key = tl.min(keys, 1)
        label, runner, first, second = _admit(key, base, label, runner, first, second, CENTERS)
        key = tl.min(tl.where(keys == key[:, None], LAST_KEY, keys), 1)
        label, runner, first, second = _admit(key, base, label, runner, first, second, CENTERS)

    tl.store(labels + slots, label.to(tl.int64), live)
    tl.store(runners + slots, runner.to(tl.int64), live)
    tl.store(firsts + slots, first.to(tl.float32, bitcast=True), live)
    tl.store(seconds + slots, second.to(tl.float32, bitcast=True), live)


@triton.jit
def _my_rows(m: tl.tensor, ROWS: tl.constexpr) -> tuple:
    """This program's problem, its slots in a (B, m) array, and which of them are not repeats.

    The grid has one axis, since the others end at 65,535.
    """
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(m, ROWS)
    problem = program // blocks
    within = program % blocks * ROWS + tl.arange(0, ROWS)
    return problem, problem * m + tl.minimum(within, m - 1), within < m


@triton.jit
def _centered(
    data: tl.tensor, origin: tl.tensor, gain: tl.tensor, columns: tl.tensor, d: tl.tensor
) -> tl.tensor:
    x = tl.load(data + columns, columns < d, 0.0).to(tl.float32)
    return x * gain - tl.load(origin + columns, columns < d, 0.0)


@triton.jit
def _load(codes: tl.tensor, width: tl.tensor, SPLIT: tl.constexpr) -> tuple:
    high = tl.load(codes)
    low = high
    if SPLIT:
        low = tl.load(codes + width)
    return high, low


@triton.jit
def _add_product(
    dots: tl.tensor,
    x: tl.tensor,
    x_low: tl.tensor,
    center_codes: tl.tensor,
    width: tl.tensor,
    SPLIT: tl.constexpr,
) -> tl.tensor:
    c, c_low = _load(center_codes, width, SPLIT)
    if SPLIT:
        # Tensor cores truncate as they add: small terms go first, and the long sum stays outside.
        dots += tl.dot(x, c, tl.dot(x, c_low, tl.dot(x_low, c)))
    else:
        dots = tl.dot(x, c, dots)
    return dots


@triton.jit
def _admit(
    key: tl.tensor,
    base: tl.tensor,
    label: tl.tensor,
    runner: tl.tensor,
    first: tl.tensor,
    second: tl.tensor,
    CENTERS: tl.constexpr,
) -> tuple:
    """The two nearest once one more center is seen. A tie goes to the one seen earlier."""
    lane = key & (CENTERS - 1)
    center, distance = base + lane, key - lane
    runner = tl.where(distance < first, label, tl.where(distance < second, center, runner))
    label = tl.where(distance < first, center, label)
    second = tl.minimum(second, tl.maximum(first, distance))
    return label, runner, tl.minimum(first, distance), second


INTERPRETED = not isinstance(search, triton.JITFunction)
