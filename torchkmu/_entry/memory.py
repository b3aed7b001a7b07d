"""How the working memory of a fit is shared out."""

import math
from typing import NamedTuple

from torchkmu._compute.hardware import Hardware
from torchkmu._compute.rows import SEARCH_BYTES
from torchkmu._compute.team import Team
from torchkmu._search.samples import size_wanted
from torchkmu._search.settings import Settings

MIB = 1 << 20
# With no `memory_limit`, a fit may take this many times its input in float32, and this much more.
DEFAULT_SHARE, DEFAULT_EXTRA = 1.5, 192 * MIB
# Bytes for each coordinate of each center: sums, anchor and place, in the best state and a trial.
CENTER_BYTES = 72
LABEL_BYTES = 8
# What counts only among many small problems: the bytes for each center whatever its columns, and
# those that a tile takes for each column of each problem.
SMALL_CENTER_BYTES, COLUMN_BYTES = 512, 256
# The history of a small problem takes about this much while it is packed, and this for each column.
HISTORY_BYTES, HISTORY_COLUMN_BYTES = 500, 100
# The least room for tiles, and the fewest rows for each center that a search can make sense of.
MIN_ROOM, MIN_ROWS_PER_CENTER = 4 * MIB, 16


class Plan(NamedTuple):
    """How a fit keeps to its limit.

    Attributes:
        waves: A batch is fitted in so many parts, one after the other.
        room: The bytes for tiles and caches.
        capacity: How many rows of a problem a search can hold, over all ranks.
    """

    waves: int
    room: int
    capacity: float


class Memory(NamedTuple):
    """The `limit` in bytes, for one rank's `problems` of n rows, d columns and k centers."""

    problems: int
    n: int
    d: int
    k: int
    limit: float

    @staticmethod
    def of(shape: tuple[int, ...], k: int, limit: float) -> "Memory":
        """For data of shape (n, d) or (B, n, d). An infinite `limit` stands for the default."""
        problems, n, d = (1, *shape)[-3:]
        return Memory(problems, n, d, k, limit)

    def to_search(self, hardware: Hardware) -> "Memory":
        """With a limit that is known to be enough."""
        needed = min(self._needed(self.problems), self._needed_in_waves)
        return self._replace(limit=self._checked(needed, self._fixed, hardware))

    def to_label(self, hardware: Hardware) -> tuple[int, int]:
        """How many problems are labeled at once, and the room for their tiles."""
        each = self._fixed // 3
        fitting = (self.limit - 2 * MIN_ROOM) / (each + 2 * COLUMN_BYTES * self.d)
        at_once = max(1, int(min(self.problems, fitting)))
        fixed, least_room = at_once * each, 2 * self._least_room(at_once)
        return at_once, int(self._checked(fixed + least_room, fixed, hardware) - fixed)

    def plan(self, settings: Settings, team: Team) -> Plan:
        """The searches of a wave take at most half of the limit, if that of one problem can."""
        (total,), state = team.counts(self.n), self.n * SEARCH_BYTES
        wanted = max(state * size_wanted(total, self.k, settings) / total, self.n * LABEL_BYTES)
        fewest = 1 if self._needed_in_waves <= self.limit else self.problems
        each = self._fixed + wanted + SMALL_CENTER_BYTES * self.k + COLUMN_BYTES * self.d
        most = team.least(max(self.limit / 2 // each, fewest))
        waves = math.ceil(self.problems / most)
        at_once = math.ceil(self.problems / waves)
        spare, state = self.limit - at_once * self._fixed, at_once * state
        share = team.least(spare / 2 / state if 2 * state > spare else math.inf)
        return Plan(waves, int(spare - min(state, spare / 2)), share * total)

    @property
    def _fixed(self) -> int:
        """What the search of a problem takes, however few rows it looks at."""
        return self.k * self.d * CENTER_BYTES

    def _least_room(self, at_once: int) -> int:
        return max(MIN_ROOM, COLUMN_BYTES * at_once * self.d)

    @property
    def _needed_in_waves(self) -> int:
        """A wave's labels count, until they have joined the others."""
        return max(self._needed(1), 2 * self.n * LABEL_BYTES)

    def _needed(self, at_once: int) -> int:
        state = at_once * min(self.n, MIN_ROWS_PER_CENTER * self.k) * SEARCH_BYTES
        return at_once * self._fixed + 2 * max(self._least_room(at_once), state)

    def _checked(self, needed: int, fixed: int, hardware: Hardware) -> float:
        """The limit if it holds what is `needed`. The default leaves room beyond the `fixed`."""
        problems, n, d, k, limit = self
        task = f"k={k} on {problems * n:,} rows of {d} columns"
        if limit < needed:
            raise ValueError(
                f"memory_limit={limit:.0f} bytes is too small: {task} needs at least {needed} "
                f"({needed / MIB:.1f} MiB). Raise memory_limit, or lower k."
            )
        free = hardware.free_bytes() or math.inf
        result = problems * (n * LABEL_BYTES + 4 * k * d)
        if (total := needed + result) > free:
            raise ValueError(
                f"{task} needs at least {total / 2**30:,.1f} GiB of memory, but {hardware.device} "
                f"has {free / 2**30:,.1f}. Lower k, or fit a sample."
            )
        if limit < math.inf:
            return limit
        usual = DEFAULT_SHARE * 4 * problems * n * d + DEFAULT_EXTRA
        extra = DEFAULT_EXTRA
        if problems > 1:  # waves fill what they are given, while the whole result is held
            history = problems * (HISTORY_BYTES + HISTORY_COLUMN_BYTES * d)
            usual, extra = usual - result - history, max(extra - history, extra // 2)
        return max(min(max(usual, fixed + extra), free / 2), needed)
