"""What every part of the search needs at hand."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchkmu._compute.draw import Chance
from torchkmu._compute.finder import Finder
from torchkmu._compute.rows import Rows
from torchkmu._search.budget import Budget
from torchkmu._search.settings import Settings


@dataclass
class Run:
    """A search of some rows for k centers a problem.

    Attributes:
        caution: What a lazy step takes the drift of a row's centers to be worth.
        calibrated_at: The SSE at which the finder's precision was last checked.
    """

    rows: Rows
    k: int
    settings: Settings
    finder: Finder
    chance: Chance
    budget: Budget
    caution: float = 1.0
    calibrated_at: np.ndarray | None = None

    def calibrate(self, centers: Tensor, sse: np.ndarray) -> None:
        """As clusters get tighter, the finder may need more precision. Check at each halving."""
        if self.calibrated_at is None or (2 * sse < self.calibrated_at).any():
            self.finder.calibrate(centers)
            self.calibrated_at = sse
