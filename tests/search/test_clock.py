from dataclasses import replace

import pytest

from tests.oracle import randn, rows_of
from torchkmu._search.clock import (
    CLOSING_WORK,
    GRACE,
    OUTPACED_SAMPLE_WORK,
    OUTPACED_WORK,
    SETUP_WORK,
    UNPREPARED_WORK,
    Clock,
)

ROWS, DEADLINE = rows_of(randn(10_000, 50)), 10
VALUES = ROWS.data.numel()


@pytest.fixture
def clock(monkeypatch):
    """On a time that passes only by `clock.work(amount, pace)`."""
    now = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    clock = Clock(ROWS, 4000, 0.0, DEADLINE)

    def work(amount, pace):
        now[0] += amount / pace
        clock.charge(amount)

    clock.work = work
    return clock


def first_pass(clock, amount, pace, rows=ROWS, cheap_products=False):
    with clock.timing_a_pass(rows, cheap_products):
        clock.work(amount, pace * amount / (amount + SETUP_WORK))


@pytest.mark.parametrize("amount", [1e7, 1e8])
@pytest.mark.parametrize(("pass_pace", "final_pace"), [(4e10, 4e10), (1e8, 1e10)])
def test_the_final_labels_are_planned_at_the_pace_of_a_pass_unless_steps_are_quicker(
    clock, amount, pass_pace, final_pace
):
    """A first pass can be slow because a kernel is compiled. Its size makes no difference."""
    first_pass(clock, amount, pass_pace)
    for _ in range(60):
        clock.work(1e9, 1e10)
    spare = DEADLINE - clock.elapsed - (clock.final_work + CLOSING_WORK) / final_pace
    assert clock.left == pytest.approx(spare * 1e10 - 1e9 / 2)


@pytest.mark.parametrize("step", [3e9, 7e9, 1.1e10, 1.9e10])
def test_steps_end_within_half_a_step_of_the_time_for_the_labels(clock, step):
    while clock.left > 0:
        clock.work(step, 1e10)
    assert abs(clock.done + clock.final_work + CLOSING_WORK - DEADLINE * 1e10) <= step / 2


@pytest.mark.parametrize(
    ("reading", "times"),
    [
        ({}, 0),
        ({"spherical": True, "born_unit": True}, 0),
        ({"spherical": True}, 1),
        ({"spherical": True, "data": ROWS.data.half()}, 2),
    ],
    ids=["as they lie", "unit", "scaled", "converted too"],
)
def test_rows_that_need_preparing_leave_less_time(clock, reading, times):
    clock.work(1e9, 1e10)
    usual = clock.left
    for _ in range(2):  # as for a second sample
        clock.reserve_for_preparing(replace(ROWS, **reading))
    clock.charge(0)
    assert usual - clock.left == pytest.approx(times * UNPREPARED_WORK * VALUES, abs=1)


def test_the_pace_of_cheap_products_is_not_that_of_reading_all_rows(clock):
    usual, sample = clock.final_work, replace(ROWS, total=100)

    def extra(rows, cheap_products):
        first_pass(clock, 1e9, 1e10, rows, cheap_products)
        return (clock.final_work - usual) / VALUES

    assert extra(sample, True) == OUTPACED_SAMPLE_WORK
    assert extra(ROWS, True) == OUTPACED_WORK
    clock.reserve_for_floats(needed=True)
    assert extra(ROWS, True) == OUTPACED_WORK + 4000
    assert extra(ROWS, False) == 0


def test_the_pace_of_a_pass_is_trusted_less_with_few_centers():
    clocks = [Clock(ROWS, k, 0.0, DEADLINE) for k in (40, 140, 400, 4000)]
    for clock in clocks:
        with clock.timing_a_pass(ROWS, cheap_products=True):
            clock.charge(1e9)
    assert [clock.outpaced_work - OUTPACED_WORK for clock in clocks] == [200, 100, 0, 0]


@pytest.mark.parametrize("keep_one", [False, True])
def test_passes_are_planned_at_their_own_pace_after_slow_steps(clock, keep_one):
    first_pass(clock, 1e9, 4e10)
    for _ in range(20):
        clock.work(1e8, 1e9)
    clock.turn_to_passes(keep_one=keep_one)
    kept = (1 + keep_one) * clock.final_work + CLOSING_WORK
    assert clock.left == pytest.approx((DEADLINE - clock.elapsed) * 4e10 - kept)


def test_slow_portions_do_not_add_to_the_time_for_the_labels(clock):
    first_pass(clock, 1e9, 1e10)
    for _ in range(40):
        clock.work(1e9, 4e10)
    clock.turn_to_passes()
    while clock.left > 0:
        clock.work(1e7, 1e9)
    kept = clock.final_work + CLOSING_WORK
    assert DEADLINE - clock.elapsed == pytest.approx(kept / 4e10, abs=0.01)


def test_the_grace_counts_from_when_it_is_granted_and_runs_out(clock):
    clock.work(2 * DEADLINE * 1e10, 1e10)
    assert clock.left < 0
    clock.grant_grace()
    assert clock.left == pytest.approx(GRACE * clock.final_work)
    clock.work(1.01 * clock.left, 1e10)
    assert clock.left < 0


def test_little_more_time_is_kept_to_label_one_column_by_many_centers_than_by_few():
    rows = rows_of(randn(100_000, 1))
    few, many = (Clock(rows, k, 0.0, DEADLINE).final_work for k in (4, 4096))
    assert few < many < 1.1 * few
