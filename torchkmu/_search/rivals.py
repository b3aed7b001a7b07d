"""Several fits of one problem, side by side as a batch, of which the best goes on.

With few centers, a better arrangement can differ in all of them, so that no jump leads there. And a
batch of small fits shares the overheads that are most of their time.
"""

from dataclasses import replace

from torch import Tensor

from torchkmu._compute.finder import Finder
from torchkmu._compute.rows import SEARCH_BYTES, Rows
from torchkmu._search.budget import Budget
from torchkmu._search.partition import Partition
from torchkmu._search.run import Run
from torchkmu._search.settings import EFFORTS
from torchkmu._search.start import resume
from torchkmu._search.warm import fitted
from torchkmu._search.work import budget_work, step_work

# With more centers, fits end too close to each other for a choice to pay.
MOST_CENTERS = 128
# With more values in the rows, rivals have little overhead to share, and cost too much.
MOST_VALUES = 1 << 19
# The copies of the rows and their searches may take this share of the room.
ROOM_SHARE = 0.5


def rival_fits(run: Run, goal: Rows) -> list[Tensor]:
    """The centers of each, if there is time to try them on the `goal` and to search that after."""
    if not _may_have_rivals(run):
        return []
    k, usual, clock = run.k, run.settings, run.budget.clock
    settings = replace(
        EFFORTS["balanced"], seeding=usual.seeding, n_init=usual.n_init, retries=usual.retries
    )
    copies = run.rows.repeated(usual.rivals)
    work = budget_work(copies, k, settings)
    if not clock.affords(work + usual.rivals * step_work(goal, k) + budget_work(goal, k, settings)):
        return []
    finder, budget = Finder(copies, k, narrow=settings.narrow), Budget(work, clock, lambda _: None)
    batch = Run(copies, k, settings, finder, run.chance, budget, run.caution)
    return list(fitted(batch, goal).split(k))


def best_start(run: Run, candidates: list[Tensor]) -> Partition:
    """From the centers that suit the run's rows best. Its budget is charged for one of them."""
    done = run.budget.done

    def tried(centers: Tensor) -> Partition:
        run.budget.done = done
        return resume(run, centers)

    return min(map(tried, candidates), key=lambda partition: partition.sse().sum())


def _may_have_rivals(run: Run) -> bool:
    rows, count = run.rows, run.settings.rivals
    small = 1 < run.k <= MOST_CENTERS and rows.total * rows.d <= MOST_VALUES
    if not (count and rows.problems == 1 and small):
        return False
    needed = count * rows.n * (rows.d * rows.dtype.itemsize + SEARCH_BYTES)
    return rows.team.least(ROOM_SHARE * rows.room - needed) >= 0
