"""The settings of the one search loop. The paper's algorithms and the three efforts are values."""

import math
from dataclasses import dataclass, replace

# Rounding can make a row swap between two centers for ever, so even the paper's Lloyd has an end.
MAX_STEPS = 1000


@dataclass(frozen=True)
class Settings:
    """The defaults are the paper's k-means-u*. Other values are what `fit` adds to it."""

    # The start
    seeding: str = "greedy-k-means++"
    n_init: int = 1
    distinct: bool = False  # rows that repeat become one, with a weight
    warm: bool = False  # start from fits of growing samples
    warm_from: float = 48  # if there are this many rows for each center
    groups: bool = False  # or from a fit of the means of tight groups, if the rows come in those
    rivals: int = 0  # or, with few centers, from the best of this many quicker fits
    cuts: float = 0.0  # or, in one column, from cuts that move until they gain less than this
    sketch: bool = False  # seed by distances in a few random directions
    shrink: bool = False  # pull the seeds toward the middle, as far as they are noise
    first_steps: int = MAX_STEPS  # the most Lloyd steps before the first jump

    # The jumps
    retries: int | None = 2  # single jumps that may fail in a row; None for no jumps at all
    bulk: float = 0.0  # the share of the centers that jump in the first round; at least one does
    taper: float = 0.0  # that share falls with this power of the budget that is left
    hope: float = 0.5  # of many jumps, only those whose split regains this share of the utility
    merging: bool = False  # a center's utility is at most the cost of merging it with its neighbor
    partners: bool = False  # or with any other cluster, in many columns
    principal: bool = False  # split along the principal axis, not in a random direction
    far: bool = False  # or between a cluster and its far rows, if that gains more
    candidates: int = 1  # for each jump, try to split this many clusters
    giants: bool = False  # a cluster with much of the error can take several jumps at once
    shifts: bool = False  # or a neighbor takes over one side of a split, and no center leaves
    regions: bool = False  # a round's parts that share no rows are kept or rewound on their own
    steps: int = MAX_STEPS  # the most Lloyd steps before a round is judged
    flow_steps: int = 0  # more for the last round, if many rows still move
    gliding: bool = False  # among smooth rows, fewer moves are enough, and steps are less lazy

    # The steps
    rest: float = 0.0  # they end with one that moves no more than this share of the rows
    hartigan: bool = False  # move rows by Hartigan's rule, not Lloyd's
    heat: float = 0.0  # overdo that rule by this much, but for the last steps
    momentum: float = 0.0  # rows look for a center ahead of it, by this share of its last move
    lazy: bool = False  # search the rows that are likely to move, not all that possibly do
    hit_rate: float = 0.04  # so many of them that about this share do move
    shortlists: bool = False  # search a row's few nearest centers, and all only now and then
    renewal: int = 6  # that is, once in this many searches
    neighborhoods: bool = False  # or else, in few dimensions, the centers around its own
    narrow: bool = False  # search in fewer bits than the rows have, where that costs no error

    # The budget
    passes: float = math.inf  # in searches of all rows
    passes_per_row: float = math.inf  # at most, for each row of a cluster: small ones need fewer
    allowance: float = 0.0  # more, in multiplications for each center: small problems live on it
    rows_per_center: float = math.inf  # the search looks at about this many at most
    fewest_rows: int = 1 << 16  # but at this many in all, however few the centers
    polish: float = 0.0  # the share that is kept for steps after the last round
    polish_steps: int = 0  # the most of those
    stride: float = math.inf  # jumps that gain this share of the SSE can earn a round beyond it
    patience: float = 1.0  # a single jump that fails is retried only within this share


_BALANCED = Settings(
    seeding="k-means++",
    distinct=True,
    warm=True,
    groups=True,
    cuts=1e-4,
    sketch=True,
    shrink=True,
    first_steps=0,
    bulk=1 / 6,
    taper=1,
    merging=True,
    partners=True,
    principal=True,
    far=True,
    candidates=6,
    giants=True,
    shifts=True,
    regions=True,
    steps=4,
    flow_steps=12,
    hartigan=True,
    heat=0.9,
    momentum=0.9,
    lazy=True,
    shortlists=True,
    neighborhoods=True,
    narrow=True,
    passes=11,
    allowance=6e7,
    rows_per_center=1024,
    polish=0.5,
    polish_steps=60,
    stride=0.01,
)

EFFORTS = {
    "fast": replace(
        _BALANCED,
        warm_from=20,  # its few steps would otherwise go by shortlists of where the seeds were
        passes=1,
        allowance=2e6,
        rows_per_center=256,
        fewest_rows=1 << 15,
        bulk=1 / 8,
        hope=0.65,
        groups=False,
        cuts=1e-3,
        partners=False,
        candidates=3,
        steps=2,
        flow_steps=7,
        gliding=True,
        heat=0.25,
        momentum=1.0,
        hit_rate=0.25,
        renewal=16,
        neighborhoods=False,
        stride=math.inf,
    ),
    "balanced": _BALANCED,
    "best": replace(
        _BALANCED,
        rivals=8,
        cuts=1e-5,
        passes=80,
        passes_per_row=3.5,
        allowance=1.5e8,
        bulk=1 / 4,
        steps=7,
        heat=0.85,
        momentum=0.93,
        rows_per_center=4096,
        taper=1.5,
        candidates=10,
        polish=0.45,
        polish_steps=MAX_STEPS,
        stride=0.0025,
    ),
}

# With time for fewer passes than this, a greater effort does better in the manner of this one.
HASTE = {"fast": 4, "balanced": 20}
_MANNER = (
    "groups",
    "bulk",
    "taper",
    "hope",
    "partners",
    "candidates",
    "steps",
    "heat",
    "momentum",
    "hit_rate",
    "renewal",
)


def in_haste(settings: Settings, passes: float) -> Settings:
    """The settings for a deadline that leaves time for so many passes. The budget stays."""
    for effort, most in HASTE.items():
        if passes < most < settings.passes:
            return replace(settings, **{name: getattr(EFFORTS[effort], name) for name in _MANNER})
    return settings


def after_cuts(usual: Settings) -> Settings:
    """The best cuts leave next to nothing to gain, so the paper's jump gets one brief try."""
    return Settings(
        first_steps=0, retries=usual.retries, steps=1, narrow=usual.narrow, passes=0, patience=0
    )
