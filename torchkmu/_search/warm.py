"""The fits of fewer rows that come first, and how they change the search of the next."""

import math
from dataclasses import replace

from torch import Tensor

from torchkmu._compute.rows import Rows
from torchkmu._search.lloyd import polish
from torchkmu._search.loop import search
from torchkmu._search.partition import Partition
from torchkmu._search.run import Run
from torchkmu._search.settings import Settings
from torchkmu._search.start import start
from torchkmu._search.work import budget_work, pass_work

# A fit of a smaller sample gets the effort's passes, within these bounds: much of a finer fit would
# not carry over.
MIN_WARM_PASSES, MAX_WARM_PASSES = 3, 20
# Such fits leave less for jumps to do. The last search has this many times the steps in a round,
# and as many times fewer jumps.
WARMED = 2
# An ample sample leaves them only the rare clusters that it missed, and those are found first. And
# in clusters that large, the steps that move the last few rows gain nothing.
AMPLE_PATIENCE, AMPLE_REST = 0.15, 1e-3
# If time is short, a fit of a smaller sample gets this share of what is left: more rows gain more.
WARM_SHARE = 0.12
# Otherwise its rounds may earn more, but leave this share of the time to the larger samples.
KEPT_SHARE = 0.35

# A partition in a list. The search takes it out, so that it is freed once it is beaten.
Handover = list[Partition]


def warm_up(state: Handover, run: Run, larger: list[Rows]) -> None:
    """Improve the `state`, and leave time for the `larger` samples."""
    usual, clock = run.settings, run.budget.clock
    later = sum(budget_work(rows, run.k, usual) for rows in larger)
    passes = min(max(usual.passes, MIN_WARM_PASSES), MAX_WARM_PASSES)
    brief = replace(usual, passes=passes, allowance=0.0, polish=0.0, flow_steps=0)
    planned = budget_work(run.rows, run.k, brief)
    affordable = max(WARM_SHARE * clock.left, clock.left - later)
    budget = replace(run.budget, work=min(planned, run.budget.done + affordable))
    if budget.work < planned:
        clock.hurried = True
        # Rounds earned by a stride would take the time kept for the larger samples.
        brief = replace(brief, stride=math.inf)
    else:
        budget.kept = min(later, KEPT_SHARE * clock.left)
    state.append(_searched(state, replace(run, settings=brief, budget=budget)))


def fitted(run: Run, goal: Rows) -> Tensor:
    """The centers of a whole fit, which leaves time for a pass over the `goal`."""
    budget, clock = run.budget, run.budget.clock
    budget.kept = pass_work(goal, run.k)
    if not clock.affords(budget.work + budget.kept):
        budget.work = clock.left - budget.kept
    return polish(_searched([start(run, None)], run), run).clusters.tidy_centers()


def warmed(usual: Settings, amply: bool) -> Settings:
    """For a search that follows the fit of a smaller sample, which may be an ample one."""
    settings = replace(usual, bulk=usual.bulk / WARMED, steps=usual.steps * WARMED)
    return replace(settings, patience=AMPLE_PATIENCE, rest=AMPLE_REST) if amply else settings


def _searched(state: Handover, run: Run) -> Partition:
    """No callback hears of these rounds."""
    best, stop_reasons = search(state.pop(), run, lambda *_: False)
    run.budget.clock.hurried |= "max_time" in stop_reasons
    return best
