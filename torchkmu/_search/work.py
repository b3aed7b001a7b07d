"""What the parts of a search cost, and how much an effort allows.

Work is counted, not timed, so that a seeded fit repeats. Its unit is one multiplication of the
product of rows and centers.
"""

from torchkmu._compute.rows import Rows
from torchkmu._search.settings import Settings

# Finding the least two of a row's distances costs as much as this many more columns.
REDUCTION_COLUMNS = 48
# What a Lloyd step costs however few rows it searches: once, for each row and for each coordinate
# of the centers.
STEP_WORK, ROW_WORK, CENTER_WORK = 3e7, 900, 400
# Deciding where a searched row goes, and noting it.
SEARCHED_WORK = 15_000
# A GPU searches all rows where a CPU would choose. It is charged for about as many as a CPU pays
# for, so that an effort gives the same error on both.
GPU_SHARE = 0.25
# Adding a row to the sums of a cluster, for each column.
SUM_WORK = 250
# Choosing a round's jumps and keeping the best state cost as much as this many steps of no rows.
ROUND_STEPS = 4
# With few centers and columns the product is the least of a step. A pass then buys this many steps.
STEPS_PER_PASS = 2
# It also pays for summing this many rows of a problem. More rows start from a sample's fit, and
# then few of them move.
SUMMED_ROWS = 12_000
# Any search gets this much more, and as much again to come to rest. Only small ones notice.
SPARE_WORK = 12 * STEP_WORK
# The allowance grows with k up to here, and with the root of B, as a batch shares its overheads.
ALLOWED_CENTERS = 300
# Clusters count as having at least this many rows, or a greater effort could get fewer passes.
LEAST_SIZE = 6


def search_work(rows: Rows, k: int, count: float | None = None) -> float:
    """The work of searching `count` rows, or all of them."""
    count = rows.problems * rows.total if count is None else count
    return count * k * (rows.d + REDUCTION_COLUMNS)


def sum_work(rows: Rows, count: float) -> float:
    """The work of adding `count` rows to their clusters."""
    return count * SUM_WORK * (rows.d + 3)


def step_work(rows: Rows, k: int, count: float | None = None, summed: float = 0) -> float:
    """The work of a Lloyd step that searches `count` rows, or all, and sums `summed` rows."""
    upkeep = rows.problems * (ROW_WORK * rows.total + CENTER_WORK * k * rows.d)
    return STEP_WORK + upkeep + sum_work(rows, summed) + search_work(rows, k, count)


def charged_work(rows: Rows, k: int, searched: float, summed: float, cost: float = 1.0) -> float:
    """A step's work with that of handling its rows. Its search has this `cost`, as a share."""
    if rows.hardware.gpu and searched == rows.problems * rows.total:
        searched *= GPU_SHARE
    return step_work(rows, k, searched * cost, summed) + searched * SEARCHED_WORK


def first_step_work(rows: Rows, k: int) -> float:
    """The work of giving all rows their first centers."""
    count = rows.problems * rows.total
    return charged_work(rows, k, count, count)


def choosing_work(rows: Rows, k: int) -> float:
    """The work of choosing a round's jumps, apart from the splits that are tried."""
    return ROUND_STEPS * step_work(rows, k, 0)


def pass_work(rows: Rows, k: int) -> float:
    """The work that one of an effort's passes stands for.

    With few centers, long rows cost more to sum than to search, and short ones more to handle.
    """
    count = rows.problems * rows.total
    handling = STEP_WORK + SEARCHED_WORK * count
    summing = sum_work(rows, min(count, rows.problems * SUMMED_ROWS))
    return max(search_work(rows, k), summing, STEPS_PER_PASS * handling)


def budget_work(rows: Rows, k: int, settings: Settings) -> float:
    """The work that an effort allows."""
    allowance = settings.allowance * min(k, ALLOWED_CENTERS) * rows.problems**0.5
    passes = min(settings.passes, settings.passes_per_row * max(rows.total / k, LEAST_SIZE))
    return passes * pass_work(rows, k) + allowance + SPARE_WORK
