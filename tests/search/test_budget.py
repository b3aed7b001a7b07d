import pytest

from tests.oracle import randn, rows_of
from torchkmu._search import budget


@pytest.mark.parametrize(("pass_pace", "final_pace"), [(4e10, 4e10), (1e8, 1e10)])
def test_the_final_labels_are_planned_at_the_pace_of_a_pass_unless_steps_are_quicker(
    monkeypatch, pass_pace, final_pace
):
    """A first pass can be slow because a kernel is compiled."""
    now = [0.0]
    monkeypatch.setattr(budget.time, "perf_counter", lambda: now[0])
    clock = budget.Clock(rows_of(randn(10_000, 50)), 4000, 0.0, 10)

    def work(amount, pace):
        now[0] += amount / pace
        clock.charge(amount)

    with clock.timing_a_pass():
        work(1e8, pass_pace)
    for _ in range(60):
        work(1e9, 1e10)
    assert clock.left / 1e10 == pytest.approx(10 - now[0] - clock.final_work / final_pace)
