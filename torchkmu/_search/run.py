"""What every part of the search needs at hand."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from torchkmu._compute.draw import Chance
from torchkmu._compute.finder import Finder
from torchkmu._compute.neighborhoods import Neighborhoods
from torchkmu._compute.rows import Rows
from torchkmu._compute.shortlists import Shortlists
from torchkmu._search.budget import Budget
from torchkmu._search.settings import Settings
from torchkmu._search.work import charged_work

# In many columns, a center's drift is mostly across the line to a row. A lazy step at first counts
# it for this power of the columns, and later for as little as this.
CAUTION_POWER, MIN_CAUTION = -0.2, 0.02


@dataclass
class Run:
    """A search of some rows for k centers a problem.

    Attributes:
        caution: What a lazy step takes the drift of a row's centers to be worth.
        vigor: The share of Hartigan's rule, the heat and the momentum that steps use.
        alarm: A step that moves over this share of the uncrowded rows may be a stampede.
        moved: How many rows the last step moved.
        flowed: Whether it has had its flow steps.
        smooth: Whether its rows have been found to fill a few dimensions evenly.
        skewed: Whether a few of them have been found to far outweigh the rest.
        heavy: The share of each problem's rows that are heavy enough to count for a cluster's size.
        uncrowded: The share that are neither masked nor in a crowd, which would not count either.
        groping: Whether the last round to be kept in part lost as a whole, with rows still moving.
        calibrated_at: The SSE at which the finder's precision was last checked.
        neighborhoods: A quicker search for steps, if there is one.
        listed: Searches are charged as by shortlists. So are others that are as quick, or a
            quicker search would mean fewer steps.
    """

    rows: Rows
    k: int
    settings: Settings
    finder: Finder
    chance: Chance
    budget: Budget
    caution: float = 1.0
    vigor: float = 1.0
    alarm: float = 0.1
    moved: int = 0
    flowed: bool = False
    smooth: bool = False
    skewed: bool = False
    heavy: np.ndarray = field(default_factory=lambda: np.ones(1))
    uncrowded: np.ndarray = field(default_factory=lambda: np.ones(1))
    groping: bool = False
    calibrated_at: np.ndarray | None = None
    neighborhoods: Neighborhoods | None = None
    listed: bool = False

    @property
    def sizes(self) -> np.ndarray:
        """The mean size of a cluster, in each problem or in all."""
        return np.minimum(self.heavy, self.uncrowded) * (self.rows.total / self.k)

    @property
    def uncrowded_rows(self) -> float:
        """How many there are, in all problems."""
        return float(self.uncrowded.mean()) * self.rows.problems * self.rows.total

    @property
    def search_cost(self) -> float:
        """As a share of a full search's."""
        return Shortlists.cost(self.rows, self.k, self.settings.renewal) if self.listed else 1.0

    def note_step(self, searched: int, moved: int, cost: float) -> None:
        """Charge for a step, and suit the next one to how many rows moved."""
        self.charge(searched, 2 * moved, cost)
        self.moved = moved
        if searched:
            change = min(max(moved / searched / self.settings.hit_rate, 0.5), 2) ** 0.5
            self.caution = min(max(self.caution * change, MIN_CAUTION), 1)

    def charge(self, searched: float, summed: float, cost: float = 1.0) -> None:
        """For a search of some rows, and for adding some to a cluster or taking them out.

        The search has this `cost`, as a share of a full one.
        """
        self.budget.charge(charged_work(self.rows, self.k, searched, summed, cost))

    def calibrate(self, centers: Tensor, sse: np.ndarray) -> None:
        """As clusters get tighter, the finder may need more precision. Check at each halving."""
        if self.calibrated_at is None or (2 * sse < self.calibrated_at).any():
            self.finder.calibrate(centers)
            self.calibrated_at = sse
