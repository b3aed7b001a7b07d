from dataclasses import replace

import numpy as np
import pytest

from tests.oracle import randn, rows_of
from tests.search.runs import run_on
from torchkmu._search.pace import Pace
from torchkmu._search.settings import EFFORTS


@pytest.mark.parametrize(
    ("gains", "reason"),
    [
        ([0.2], ""),
        ([0.05], "effort"),
        ([0.2, 0.05, 0.05], ""),
        ([0.2, 0.03], "effort"),
        ([0.2, 0.03, 0.05], "effort"),
    ],
)
def test_leaps_go_on_past_the_budget_while_each_jump_gains_a_mean_error(gains, reason):
    run = run_on(rows_of(randn(1000, 2)), 100, EFFORTS["fast"])
    run.budget.work, run.budget.done, pace = 1, 2, Pace(run)
    for gain in gains:
        pace.note(np.array([4]), np.array([True]), np.array([gain]))
    assert pace.stop_reason() == reason


@pytest.mark.parametrize(
    ("moved", "made", "gain", "reason"),
    [
        (20, 2, 0.015, ""),
        (20, 2, 0.008, "effort"),
        (20, 10, 0.015, "effort"),
        (5, 10, 0.004, ""),
        (5, 2, 0.002, "effort"),
    ],
)
def test_the_default_goes_on_while_jumps_gain_what_steps_would_not(moved, made, gain, reason):
    run = run_on(rows_of(randn(1000, 2)), 100, EFFORTS["balanced"])
    run.budget.work, run.budget.done, run.moved, pace = 1, 2, moved, Pace(run)
    pace.note(np.array([made]), np.array([True]), np.array([gain]))
    assert pace.stop_reason() == reason


@pytest.mark.parametrize(
    ("better", "done", "reason"),
    [([False, False], 30, "effort"), ([False, False], 10, ""), ([False, True], 30, "")],
    ids=["late failures", "early failures", "one problem gains"],
)
def test_a_failed_jump_is_retried_only_while_patience_lasts(better, done, reason):
    run = run_on(rows_of(randn(2, 1000, 2)), 4, replace(EFFORTS["balanced"], patience=0.2))
    run.budget.work, run.budget.done, pace = 100, done, Pace(run)
    pace.note(np.array([1, 1]), np.array(better), 0.01 * np.array(better))
    assert pace.stop_reason() == reason
