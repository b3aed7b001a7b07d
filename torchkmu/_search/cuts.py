"""The start in one column, where a cluster is a stretch of the sorted rows.

Each cut between two clusters may move as far as the next, and dynamic programming finds the best of
all those moves together. Where many cuts move that far, a center has in effect jumped across them.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchkmu._compute.indexing import index_of
from torchkmu._compute.line import LINE_BYTES, Line
from torchkmu._compute.rows import Rows
from torchkmu._search.clock import Clock
from torchkmu._search.stretches import condensed, divided

# With more centers, the rounds are too many and too long.
MOST_CENTERS = 4096
# Rows give way to so many stretches for each center, and at least so many in all, if they are over
# this many times as many. Where memory is short, this many times will do.
STRETCHES, FEWEST_STRETCHES, SAVING, LEAST_SAVING = 64, 1024, 4, 2
# More rows than this are sorted a block at a time.
BLOCK_ROWS = SAVING * STRETCHES * MOST_CENTERS
# A cut may stay, or go to one of so many evenly spaced places on either side. At full reach it has
# as many more, where the weight lies: a few light rows far out can leave all the others empty.
PLACES = 8  # a power of two
# The working memory for each pair of places of neighboring cuts. A batch takes so many tiles of it
# at a time, since all its problems should share the long chain of small operations.
PAIR_BYTES, TILES = 20, 10
# The places reach across whole clusters at first, and then this many times less far each time.
ZOOM = 4
# The first round is made however late it is, and so is one after a gain of this share of the SSE.
LEAP = 0.2
# The sums can tell good cuts from bad if the SSE is this many times their blur.
SHARPNESS = 4096
# The work of a round: once, for each cut, and for each pair of places in each problem.
ROUND_WORK, CUT_WORK, PAIR_WORK = 1e8, 4e6, 2000


def cut_up(
    rows: Rows, k: int, tolerance: float, capacity: float, clock: Clock
) -> tuple[Rows, Tensor] | None:
    """Rows that stand for these, `capacity` at most, and centers at or near the least SSE.

    A reach is left once a round gains less than the `tolerance`, as a share of the SSE. None unless
    that is above zero, and there is one column in one process, with enough memory and precision.
    """
    stretches = max(STRETCHES * k, FEWEST_STRETCHES)
    block = min(rows.room // (LINE_BYTES * rows.problems), BLOCK_ROWS)
    most, blurs = min(SAVING * stretches, block, capacity), []
    if not (tolerance and _may_cut(rows, k) and most >= min(LEAST_SAVING * stretches, rows.n)):
        return None
    while rows.n > most:
        rows, blur = condensed(rows, stretches, block, clock)
        blurs.append(blur)
        clock.grant_grace()
    line = Line.of(rows, rows.span(0, rows.n))
    cuts, room = divided(line, k), min(rows.room, TILES * rows.tile_bytes)
    for reach in _reaches(line.n / k):
        if _are_sharp(cuts, line, blurs):
            _move(cuts, line, reach, tolerance, room, clock)
    if not _are_sharp(cuts, line, blurs):
        return None
    return rows, line.centers(cuts).view(-1, 1).to(rows.dtype)


def _may_cut(rows: Rows, k: int) -> bool:
    if rows.d > 1 or rows.spherical or rows.team.size > 1 or rows.hardware.wide != torch.float64:
        return False
    return 1 < k <= min(MOST_CENTERS, rows.room / (_pairs(1) * PAIR_BYTES))


def _are_sharp(cuts: Tensor, line: Line, blurs: list[Tensor]) -> bool:
    """Problems with no error do not hold back a batch. Alone, they are left to the search."""
    least = SHARPNESS * sum(blurs, line.blur(cuts))
    return bool(least.any() & ((least == 0) | (line.sse(cuts) > least)).all())


def _reaches(size: float) -> Iterator[float]:
    """Ever shorter, until the places in a cluster of that `size` are half a row apart."""
    yield (reach := 1.0)
    while reach * size / PLACES > 0.5:
        yield (reach := reach / ZOOM)


def _pairs(reach: float) -> int:
    return (1 + (4 if reach == 1 else 2) * PLACES) ** 2


def _move(
    cuts: Tensor, line: Line, reach: float, tolerance: float, room: int, clock: Clock
) -> None:
    """In place, for as long as each problem gains."""
    active, k = torch.arange(len(cuts), device=cuts.device), cuts.shape[1] - 1
    pairs, overhead = k * _pairs(reach), ROUND_WORK + k * CUT_WORK
    sse, leaping = line.sse(cuts), reach == 1
    while len(active):
        work = overhead + len(active) * pairs * PAIR_WORK
        if not (leaping or clock.affords(work)):
            break
        for some in active.split(max(1, room // (pairs * PAIR_BYTES))):
            part = line.of_problems(some)
            cuts[some] = _best(part, _places(part, cuts[some], reach))
        before, sse = sse, line.sse(cuts)
        active = index_of(sse < before - tolerance * before.abs())
        leaping = bool((sse < (1 - LEAP) * before).any())
        clock.charge(work)


def _places(line: Line, cuts: Tensor, reach: float) -> Tensor:
    """Where each cut may go: across that share of the stretches beside it. (B, k + 1, places)."""
    starts, stops = cuts[:, :-1, None], cuts[:, 1:, None]
    first, last = line.ends(starts, stops)
    shares = torch.arange(1, 1 + PLACES, dtype=first.dtype, device=first.device) * (reach / PLACES)
    ahead = line.cuts_before(first.lerp(last, shares)).clamp_(starts, stops)
    back = line.cuts_before(last.lerp(first, shares)).clamp_(starts, stops)
    sides = [back[:, :-1], ahead[:, 1:]]
    if reach == 1:
        parts = _halved(line, starts, stops)
        sides += [parts[:, :-1, :-1], parts[:, 1:, 1:]]
    places = cuts[..., None].repeat(1, 1, 1 + len(sides) * PLACES)
    places[:, 1:-1, 1:] = torch.cat(sides, 2)
    return places


def _halved(line: Line, starts: Tensor, stops: Tensor) -> Tensor:
    """The cuts that split each stretch at its mean, and so on, into `PLACES` parts."""
    parts = torch.cat([starts, stops], 2)
    while parts.shape[2] <= PLACES:
        splits = line.splits(parts[..., :-1], parts[..., 1:])
        parts = torch.cat([parts, splits], 2).sort().values
    return parts


def _best(line: Line, places: Tensor) -> Tensor:
    """The cuts (B, k + 1) of the greatest gain, each at one of its places."""
    starts, stops = places[:, :-1, None], places[:, 1:, :, None]
    # Each stretch's gains, by where it stops and starts. The best of those before it are added.
    tables = line.gains(starts, stops).masked_fill_(starts > stops, -torch.inf).unbind(1)
    so_far = torch.zeros_like(tables[0][:, 0])
    for table in tables:
        so_far = table.add_(so_far[:, None]).amax(2)
    problems = torch.arange(len(places), device=places.device)
    picks = [torch.zeros_like(problems)]
    for table in reversed(tables):
        picks.append(table[problems, picks[-1]].argmax(1))
    return places.gather(2, torch.stack(picks[::-1], 1)[..., None])[..., 0]
