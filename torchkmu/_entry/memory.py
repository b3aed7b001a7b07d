"""How the working memory of a fit is shared out."""

import math
from typing import NamedTuple

from torchkmu._compute.hardware import Hardware
from torchkmu._compute.rows import SEARCH_BYTES

MIB = 1 << 20
# With no `memory_limit`, a fit may take this many times its input in float32, and this much more.
DEFAULT_SHARE, DEFAULT_EXTRA = 1.5, 192 * MIB
# Bytes for each coordinate of each center: sums, anchor and place, in the best state and a trial.
CENTER_BYTES = 72
# The least room for tiles, and the fewest rows for each center that a search can make sense of.
MIN_ROOM, MIN_ROWS_PER_CENTER = 4 * MIB, 16


class Plan(NamedTuple):
    """`room` for tiles and caches, in bytes, and how many rows of a problem a search can hold."""

    room: int
    capacity: float


def plan(shape: tuple[int, ...], k: int, limit: float, hardware: Hardware, *, search: bool) -> Plan:
    """For data of shape (n, d) or (B, n, d). Without a `search`, it is only labeled."""
    problems, n, d = (1, *shape)[-3:]
    row_bytes = problems * SEARCH_BYTES * search
    fixed = problems * k * d * (CENTER_BYTES if search else CENTER_BYTES // 3)
    least_room = max(MIN_ROOM, 256 * problems * d)
    needed = fixed + 2 * max(least_room, row_bytes * min(n, MIN_ROWS_PER_CENTER * k))
    task = f"k={k} on {problems * n:,} rows of {d} columns"
    if limit < needed:
        raise ValueError(
            f"memory_limit={limit:.0f} bytes is too small: {task} needs at least {needed} "
            f"({needed / MIB:.1f} MiB). Raise memory_limit, or lower k."
        )
    free = hardware.free_bytes() or math.inf
    if (total := needed + 8 * problems * n) > free:
        raise ValueError(
            f"{task} needs at least {total / 2**30:,.1f} GiB of memory, but {hardware.device} has "
            f"{free / 2**30:,.1f}. Lower k, or fit a sample."
        )
    if limit == math.inf:
        usual = DEFAULT_SHARE * 4 * problems * n * d + DEFAULT_EXTRA
        limit = max(min(max(usual, fixed + DEFAULT_EXTRA), free / 2), needed)
    spare = limit - fixed
    state = min(row_bytes * n, spare / 2)
    return Plan(int(spare - state), state // row_bytes if state < row_bytes * n else math.inf)
