from dataclasses import replace

import numpy as np
import pytest

from tests.oracle import randn, rows_of
from tests.search.runs import run_on
from torchkmu._search.pace import Pace
from torchkmu._search.settings import EFFORTS, Settings


def note(pace, made, gain, outright):
    pace.note(np.array([made]), np.array([gain > 0]), np.array([gain]), np.array([outright]))


@pytest.mark.parametrize(
    ("gains", "reason"),
    [
        ([0.2], ""),
        ([0.05], "effort"),
        ([0.2, 0.05, 0.05], ""),
        ([0.2, 0.03], "effort"),
        ([0.2, 0.03, 0.05], "effort"),
        ([0.2, -0.5], ""),
        ([0.2, -0.05], "effort"),
        ([-0.5], "effort"),
    ],
)
def test_leaps_go_on_past_the_budget_while_each_jump_gains_a_mean_error(gains, reason):
    run = run_on(rows_of(randn(1000, 2)), 100, EFFORTS["fast"])
    run.budget.work, run.budget.done, pace = 1, 2, Pace(run)
    for gain in gains:
        note(pace, 4, gain, gain)
    assert pace.stop_reason() == reason


@pytest.mark.parametrize(
    ("made", "gain", "outright", "reason"),
    [
        (2, 0.015, 0.0, ""),
        (2, 0.008, 0.0, "effort"),
        (10, 0.015, 0.0, "effort"),
        (10, 0.004, 0.002, ""),
        (10, 0.004, 0.001, "effort"),
        (10, -0.004, 0.002, "effort"),
    ],
)
def test_the_default_goes_on_while_jumps_gain_what_steps_would_not(made, gain, outright, reason):
    run = run_on(rows_of(randn(1000, 2)), 100, EFFORTS["balanced"])
    run.budget.work, run.budget.done, pace = 1, 2, Pace(run)
    note(pace, made, gain, outright)
    assert pace.stop_reason() == reason


@pytest.mark.parametrize(
    ("effort", "outrights", "reason"),
    [
        ("balanced", [0.2], ""),
        ("balanced", [0.02], "max_time"),
        ("balanced", [0.02, 0.02], ""),
        ("balanced", [0.2, 0.005], "max_time"),
        ("fast", [0.2, 0.2], ""),
        ("fast", [0.2, 0.02], "max_time"),
    ],
)
def test_large_outright_gains_take_the_time_that_a_deadline_left_for_the_polish(
    effort, outrights, reason
):
    run = run_on(rows_of(randn(1000, 2)), 100, EFFORTS[effort])
    run.budget.work, run.budget.done, run.budget.clock.left = 1e12, 1e10, 1e9
    pace = Pace(run)
    for outright in outrights:
        note(pace, 4, outright, outright)
    assert pace.stop_reason() == reason


@pytest.mark.parametrize(
    ("effort", "outright", "left"),
    [("balanced", 0.02, 90), ("balanced", 0.005, 70), ("fast", 0.02, 70)],
)
def test_later_rounds_that_gain_a_stride_outright_cost_no_budget(effort, outright, left):
    run = run_on(rows_of(randn(1000, 2)), 100, EFFORTS[effort])
    run.budget.work, run.budget.done, pace = 100, 0, Pace(run)
    for _ in range(3):
        run.budget.charge(10)
        note(pace, 10, 0.05, outright)
    assert run.budget.left == left


@pytest.mark.parametrize(
    ("better", "done", "reason"),
    [([False, False], 30, "effort"), ([False, False], 10, ""), ([False, True], 30, "")],
    ids=["late failures", "early failures", "one problem gains"],
)
def test_a_failed_jump_is_retried_only_while_patience_lasts(better, done, reason):
    run = run_on(rows_of(randn(2, 1000, 2)), 4, replace(EFFORTS["balanced"], patience=0.2))
    run.budget.work, run.budget.done, pace = 100, done, Pace(run)
    pace.note(np.array([1, 1]), np.array(better), 0.01 * np.array(better), np.zeros(2))
    assert pace.stop_reason() == reason


@pytest.mark.parametrize(
    ("settings", "outright", "steps"),
    [
        (EFFORTS["best"], [0.2, 0.3], 2),
        (EFFORTS["best"], [0.2, 0.05], 7),
        (Settings(), [0.2, 0.3], 1000),
    ],
    ids=["all leap", "one does not", "the paper's"],
)
def test_jumps_that_leap_outright_get_few_steps(settings, outright, steps):
    run = run_on(rows_of(randn(2, 100, 2)), 10, settings)
    assert Pace(run).steps(np.array(outright)) == steps
