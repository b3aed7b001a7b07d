"""Random choices of rows."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.rows import Rows

# A sample favours rows whose squared distance from the middle is above this many times the usual.
FAR = 8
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
        self.starts, self.odds, self.stock = np.random.default_rng(local), 0.0, rows.weights[:0]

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
    """About `size` of each problem's rows over all ranks, weighted so that they stand for all.

    This is priority sampling (Duffield, Lund and Thorup). Heavy and far-out rows are surely kept.
    """
    if size >= rows.total:
        return rows
    m = math.ceil(size * rows.n / rows.total)
    if m == rows.n:
        return rows.subset(rows.span(0, m), rows.weights)
    lengths = lengths or rows.lengths
    usual = lengths(rows.glance()).square_().sort(1).values
    far = FAR * usual[:, usual.shape[1] * 3 // 4, None].clamp(min=2.0**-60)
    index = rows.span(0, 0)
    odds = priority = far[:, :0]
    block = max(m, rows.tile_bytes // 8 // rows.problems)
    for start in range(0, rows.n, block):
        new = rows.span(start, start + block)
        spread = lengths(new).square_()
        new_odds = rows.weights[new] * (spread / far).clamp_(1, 2.0**60)
        index, odds = torch.cat([index, new], 1), torch.cat([odds, new_odds], 1)
        priority = torch.cat([priority, new_odds / chance.uniform(new_odds)], 1)
        priority, kept = priority.topk(min(m + 1, priority.shape[1]), sorted=False)
        index, odds = index.gather(1, kept), odds.gather(1, kept)
    bar, loser = priority.min(1, keepdim=True)  # of the m + 1 rows, this one only sets the bar
    odds.clamp_(min=torch.finfo(odds.dtype).tiny)
    weights = rows.weights[index] / odds * odds.maximum(bar)
    # It is sorted to the end and cut off. A flat sort is several times quicker than one by rows.
    index, order = index.scatter_(1, loser, len(rows)).flatten().sort()
    size = rows.problems * m
    return rows.subset(index[:size].view(-1, m), weights.flatten()[order[:size]])
