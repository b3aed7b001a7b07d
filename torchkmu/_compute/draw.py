"""Random choices of rows."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.rows import GLANCE_ROWS, Rows

# A sample favours rows whose squared distance from the middle is above this many times the usual.
FAR = 8
# For a unit row, that distance is at most this. Where the bar is higher, no row is measured.
UNIT_REACH = 4
# A glance sees about this many rows of a group that is as large as the sample.
CROWD_ROWS = 32
# The stock of coins has at least this many more than are taken at once.
SPARE_COINS = 1024

# A quicker way to `Rows.lengths`.
Lengths = Callable[[Tensor], Tensor]


class Chance:
    """A fit's own random numbers: `shared` is the same on every rank, `local` is not."""

    def __init__(self, seed: int, rows: Rows) -> None:
        self.shared = np.random.default_rng(seed)
        local = np.random.SeedSequence([seed, 1 + rows.team.rank]).generate_state(1)
        self.local = torch.Generator(rows.device).manual_seed(int(local[0]))
        self.starts, self.odds = np.random.default_rng(local), 0.0
        self.stock = torch.empty(0, device=rows.device)

    def uniform(self, like: Tensor) -> Tensor:
        """Local numbers in (0, 1]."""
        return 1 - torch.empty_like(like).uniform_(generator=self.local)

    def coins(self, like: Tensor, odds: float) -> Tensor:
        """Local ones and zeros. Drawing them is slow, so they are a random stretch of a stock."""
        count = len(like)
        if odds != self.odds or len(self.stock) < count + SPARE_COINS:
            self.stock = like.new_empty(count + SPARE_COINS).bernoulli_(odds, generator=self.local)
            self.odds = odds
        start = self.starts.integers(len(self.stock) - count)
        return self.stock[start : start + count]

    def normal(self, like: Tensor) -> Tensor:
        """Shared numbers."""
        return torch.from_numpy(self.shared.standard_normal(like.shape, np.float32)).to(like)


def draw(rows: Rows, odds: Tensor, m: int, chance: Chance, values: Tensor) -> tuple[Tensor, Tensor]:
    """m rows of each problem, (B, m, d), with their `values`, (B, m).

    Each is drawn on its own from all ranks, with a probability in proportion to its `odds`.
    """
    team, shape = rows.team, (rows.problems, m)
    odds = odds.view(rows.problems, rows.n)
    drawn = odds.new_zeros((*shape, rows.d + 1))
    if rows.n:
        index = rows.span(0, 1) + _pick(odds, m, chance)
        drawn = torch.cat([rows.read(index), values[index][..., None]], 2)
    if team.size > 1:
        totals = odds.new_zeros((team.size, rows.problems, 1), dtype=rows.hardware.wide)
        totals[team.rank] = odds.sum(1, keepdim=True, dtype=totals.dtype)
        totals[team.rank].clamp_(min=torch.finfo(totals.dtype).tiny if rows.n else 0)
        # A race of exponential clocks picks each rank as often as its odds deserve.
        clocks = torch.from_numpy(chance.shared.exponential(size=(team.size, *shape))).to(totals)
        mine = (team.sum(totals) / clocks).argmax(0) == team.rank
        drawn = team.sum(drawn * mine[..., None])
    return drawn[..., :-1], drawn[..., -1]


def _pick(odds: Tensor, m: int, chance: Chance) -> Tensor:
    """In integers: a running sum of floats stalls past 2^24 rows, and on CUDA does not repeat."""
    peak = odds.amax(1, keepdim=True).clamp_(min=torch.finfo(odds.dtype).tiny)
    # A total below 2^56 leaves the remainder of a 62-bit dart all but uniform.
    ends = (odds / peak).mul_(2.0 ** (56 - odds.shape[1].bit_length())).long().cumsum_(1)
    high, low = ends.new_empty((2, len(odds), m)).random_(2**31, generator=chance.local)
    marks = low.add_(high, alpha=2**31) % ends[:, -1:].clamp(min=1)
    return torch.searchsorted(ends, marks, right=True).clamp_(max=odds.shape[1] - 1)


def sample(rows: Rows, size: float, chance: Chance, lengths: Lengths | None = None) -> Rows:
    """A `sample_by` weight, in which far-out rows are more likely."""
    if size >= rows.total:
        return rows
    lengths = lengths or rows.lengths
    far = _far(rows, size / rows.total, lengths) if rows.n else None  # a rank may have no rows
    if far is None or (rows.spherical and far.min() > UNIT_REACH):
        return sample_by(rows.weights_of, rows, size, chance)

    def odds_of(index: Tensor) -> Tensor:
        return rows.weights_of(index) * lengths(index).square_().div_(far).clamp_(1, 2.0**60)

    return sample_by(odds_of, rows, size, chance)


def sample_by(odds_of: Callable[[Tensor], Tensor], rows: Rows, size: float, chance: Chance) -> Rows:
    """About `size` of each problem's rows over all ranks, weighted so that they stand for all.

    This is priority sampling (Duffield, Lund and Thorup). Rows of high odds are surely kept.
    """
    m = math.ceil(size * rows.n / rows.total)
    if m == rows.n:
        return rows.subset(rows.span(0, m), rows.weights)
    index = rows.span(0, 0)
    odds = priority = rows.weights_of(index)
    block = max(m, rows.tile_bytes // 8 // rows.problems)
    for start in range(0, rows.n, block):
        new_odds = odds_of(new := rows.span(start, start + block))
        index, odds = torch.cat([index, new], 1), torch.cat([odds, new_odds], 1)
        priority = torch.cat([priority, new_odds / chance.uniform(new_odds)], 1)
        priority, kept = priority.topk(min(m + 1, priority.shape[1]), sorted=False)
        index, odds = index.gather(1, kept), odds.gather(1, kept)
    bar, loser = priority.min(1, keepdim=True)  # of the m + 1 rows, this one only sets the bar
    odds.clamp_(min=torch.finfo(odds.dtype).tiny)
    weights = rows.weights_of(index) / odds * odds.maximum(bar)
    # It is sorted to the end and cut off. A flat sort is several times quicker than one by rows.
    index, order = index.scatter_(1, loser, len(rows)).flatten().sort()
    size = rows.problems * m
    return rows.subset(index[:size].view(-1, m), weights.flatten()[order[:size]])


def _far(rows: Rows, share: float, lengths: Lengths) -> Tensor:
    """The squared length above which a sample of this `share` favours a row. Shape (B, 1).

    It is at least the mean, so that many far rows get about half of the sample and not all. That
    mean leaves out the farthest rows, as many as would fill a quarter.
    """
    index = rows.glance(max(GLANCE_ROWS, int(min(CROWD_ROWS / share, share * rows.n))))
    squares, m = lengths(index).square_().sort(1).values, index.shape[1]
    mean = squares[:, : m - int(m * share / 4)].mean(1)
    return mean.maximum(FAR * squares[:, m * 3 // 4]).clamp_(min=2.0**-60)[:, None]
