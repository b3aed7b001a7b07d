"""What a center with no rows costs at the end of a fit."""

import pytest
import torch

from tests.oracle import randn, rows_of
from tests.search.runs import run_on, start
from torchkmu._search import finish, labels
from torchkmu._search.settings import EFFORTS

X = randn(2, 2000, 4)
WITH_STRAYS = torch.cat([X[:, :9], torch.full((2, 1, 4), 50.0)], 1).flatten(0, 1)


@pytest.fixture
def run():
    return run_on(rows_of(X), 10, EFFORTS["balanced"])


@pytest.fixture
def passes(monkeypatch):
    """The searches for exact labels so far."""
    passes, search = [], labels.exact_labels
    monkeypatch.setattr(labels, "exact_labels", lambda *args: passes.append(1) or search(*args))
    return passes


@pytest.mark.parametrize("reason", ["effort", "max_time"])
def test_a_search_that_is_cut_short_refills_its_empty_clusters_without_a_pass(run, passes, reason):
    centers = finish.refilled(start(run, WITH_STRAYS), run, [reason] * 2)
    assert finish.finish(run, centers, torch.float32, torch.inf).counts.min() > 0
    assert len(passes) == 1


def test_other_centers_and_other_problems_are_left_alone(run):
    best = start(run, WITH_STRAYS)
    centers = finish.refilled(best, run, ["callback", "max_time"])
    assert (centers != best.centers).any(1).nonzero().tolist() == [[19]]


@pytest.mark.parametrize(("labelings_left", "count"), [(1.9, 2), (2.1, 3)])
def test_one_that_only_the_labels_reveal_gets_a_step_if_there_is_time(
    run, passes, labelings_left, count
):
    clock = run.budget.clock
    clock.left = labelings_left * clock.final_work
    assert finish.finish(run, WITH_STRAYS, torch.float32, torch.inf).counts.min() > 0
    assert (len(passes), clock.hurried) == (count, count == 2)
