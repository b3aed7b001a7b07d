"""The way of every fit from its checked arguments to its `Result`."""

import time
import warnings
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from torchkmu._compute.distinct import Distinct
from torchkmu._compute.draw import Chance
from torchkmu._compute.rows import Rows
from torchkmu._compute.team import Team
from torchkmu._entry import options
from torchkmu._entry.history import collate
from torchkmu._entry.modes import Modes
from torchkmu._entry.placement import as_rows_are, place, weigh
from torchkmu._entry.request import Job, Request, checked
from torchkmu._entry.result import Result
from torchkmu._entry.units import Units
from torchkmu._entry.watch import Watch
from torchkmu._entry.waves import in_waves
from torchkmu._search.clock import Clock
from torchkmu._search.settings import Settings
from torchkmu._search.solution import Solution
from torchkmu._search.solve import Solver


def run(request: Request) -> Result:
    began, team = time.perf_counter(), options.team_of(request.group, request.X, request.device)
    job = checked(request, team)
    callers = Modes.now(job.hardware.device)
    with Modes(job.hardware.device).applied():
        plan = job.memory.plan(job.settings, team)
        rows = _rows(job, plan.room, team)
        if job.init is not None:
            job = job._replace(init=team.agree(as_rows_are(job.init, rows)))
        home, weight = job.found.data.device, rows.weighting.unit if rows.weighting else 1.0
        units = Units(rows.problems, job.found.batched, rows.gain, weight, job.dtype, home)
        watch = Watch(units, team, began, callers, request.callback, request.progress)
        with closing(watch):
            solve = partial(_solve, capacity=plan.capacity)
            solution = in_waves(plan.waves, solve, job, rows, watch)
    if (unused := int(solution.labeling.unused.sum(1).max())) > 0:
        warnings.warn(
            f"X has only {job.k - unused} distinct rows that count, fewer than k={job.k}. "
            f"The other {unused} centers repeat them and stay empty. Lower k to avoid this.",
            stacklevel=3,
        )
    return _result(solution, units, watch, job.seed, request.metric)


def _rows(job: Job, room: int, team: Team) -> Rows:
    rows = place(job.found, job.dtype, job.peak, job.spherical, room, job.hardware, team)
    rows = weigh(rows, job.found.weights)
    if rows.weighted:
        idle = team.sum(rows.counted.clone()) == 0
        if idle.any():
            which = f" of problem {int(idle.nonzero()[0])}" if rows.problems > 1 else ""
            why = "is zero or has weight zero" if job.spherical else "has weight zero"
            raise ValueError(f"Every row{which} {why}. Pass some rows that count.")
    return rows


def _solve(job: Job, rows: Rows, watch: Watch, capacity: float) -> Solution:
    rows, settings, places = _distinct(rows, job.k, job.settings)
    clock, chance = Clock(rows, job.k, watch.began, job.max_time), Chance(job.seed % 2**64, rows)
    rounded_to = job.dtype if rows.gain == 1 else rows.dtype
    solver = Solver(rows, job.k, settings, capacity, rounded_to, chance, clock, watch)
    solution = solver.solve(job.init)
    if places is None:
        return solution
    return solution._replace(labeling=solution.labeling.of_copies(places))


def _distinct(rows: Rows, k: int, settings: Settings) -> tuple[Rows, Settings, Tensor | None]:
    """Without the copies, a sample needs fewer rows to tell as much."""
    if not (settings.distinct and (distinct := Distinct.of(rows, k))):
        return rows, settings, None
    fewer = settings.rows_per_center * len(distinct.rows) / len(rows)
    return distinct.rows, replace(settings, rows_per_center=fewer), distinct.places


def _result(solution: Solution, units: Units, watch: Watch, seed: int, metric: str) -> Result:
    labeling = solution.labeling
    history: Any = collate(watch.entries, units.problems, labeling.centers.shape[1])
    return Result(
        centers=units.centers(labeling.centers),
        labels=units.shaped(labeling.labels),
        counts=units.shaped(labeling.counts).clone(),
        sse=units.sse(labeling.sse),
        initial_sse=units.sse(solution.initial_sse),
        history=history,
        stop_reason=tuple(solution.stop_reasons) if units.batched else solution.stop_reasons[0],
        seed=seed,
        metric=metric,
    )
