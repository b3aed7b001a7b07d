"""The settings of the one search loop. The paper's algorithms and the three efforts are values."""

import math
from dataclasses import dataclass

# Rounding can make a row swap between two centers for ever, so even the paper's Lloyd has an end.
MAX_STEPS = 1000


@dataclass(frozen=True)
class Settings:
    """The defaults are the paper's k-means-u*. The rest of each field's range is what `fit` adds.

    Attributes:
        seeding: "k-means++", "greedy-k-means++" or "random".
        n_init: How many seedings to try.
        retries: How many single jumps in a row may fail. None for no jumps at all.
        bulk: The share of the centers that jump in the first round. At least one does.
        principal: Split a cluster along its principal axis, not in a random direction.
        hartigan: Move rows by Hartigan's rule, not Lloyd's.
        momentum: Rows look for a center ahead of where it is, by this share of its last move.
        shortlists: Search a row's few nearest centers, and all of them only now and then.
        lazy: Search only rows that are likely to move, not all that possibly do.
        narrow: Search in fewer bits than float32, where that costs no error.
        first_steps: The most Lloyd steps before the first jump.
        steps: The most Lloyd steps before a round is judged.
        warm: Start from a fit of a sample of the rows.
        rows_per_center: The search looks at no more rows than this for each center.
        passes: The budget, in searches of all rows.
        allowance: More budget, in multiplications, which is what small problems live on.
        polish: The share of the budget that is kept for Lloyd steps after the last round.
    """

    seeding: str = "greedy-k-means++"
    n_init: int = 1
    retries: int | None = 2
    bulk: float = 0.0
    principal: bool = False
    hartigan: bool = False
    momentum: float = 0.0
    shortlists: bool = False
    lazy: bool = False
    narrow: bool = False
    first_steps: int = MAX_STEPS
    steps: int = MAX_STEPS
    warm: bool = False
    rows_per_center: float = math.inf
    passes: float = math.inf
    allowance: float = 0.0
    polish: float = 0.0
    polish_steps: int = 0
    heat: float = 0.0
    candidates: float = 1


def _effort(steps: int, rows_per_center: int, passes: float, allowance: float) -> Settings:
    return Settings(
        seeding="k-means++",
        bulk=1 / 8,
        principal=True,
        hartigan=True,
        momentum=0.8,
        shortlists=True,
        polish_steps=int(4 * passes),
        heat=1.5,
        candidates=3,
        lazy=True,
        narrow=True,
        first_steps=0,
        steps=steps,
        warm=True,
        rows_per_center=rows_per_center,
        passes=passes,
        allowance=allowance,
        polish=0.4,
    )


EFFORTS = {
    "fast": _effort(steps=2, rows_per_center=256, passes=3, allowance=2e9),
    "balanced": _effort(steps=3, rows_per_center=1024, passes=16, allowance=2e10),
    "best": _effort(steps=5, rows_per_center=4096, passes=70, allowance=1e11),
}
