import pytest
import torch

import torchkmu
from tests.oracle import randn, rows_of
from tests.search.runs import run_on
from torchkmu._search.loop import search
from torchkmu._search.settings import Settings
from torchkmu._search.start import resume, start

X = randn(2000, 4)
WITH_A_STRAY = torch.cat([X[:9], torch.full((1, 4), 50.0)])


def test_a_given_center_with_no_rows_is_seeded_anew():
    partition = start(run_on(rows_of(X), 10, Settings(first_steps=0)), WITH_A_STRAY)
    assert partition.clusters.count.min() > 0


def test_one_from_a_smaller_sample_costs_no_second_pass_and_jumps_first():
    usual, run = (run_on(rows_of(X), 10, Settings()) for _ in range(2))
    resume(usual, X[:10])
    partition, sources = resume(run, WITH_A_STRAY), []
    assert run.budget.done == usual.budget.done
    best, _ = search(partition, run, lambda trial, *_: sources.extend(trial.jumps.sources) or True)
    assert sources == [9]
    assert best.clusters.count.min() > 0


@pytest.mark.parametrize(("shift", "checks"), [(0, 1), (3, 2)])
def test_the_precision_is_checked_again_only_if_the_error_has_halved(monkeypatch, shift, checks):
    run, calls = run_on(rows_of(X), 10, Settings()), []
    monkeypatch.setattr(run.finder, "calibrate", calls.append)
    centers = torchkmu.fit(X, 10, seed=0).centers + shift
    partition = resume(run, centers)
    assert len(calls) == checks
    run.calibrate(partition.centers, 0.6 * partition.sse())
    assert len(calls) == checks
    run.calibrated_at = 2.1 * partition.sse()
    search(partition, run, lambda *_: True)
    assert len(calls) == checks + 1


def test_a_whole_search_from_good_centers_adds_no_check_of_the_precision(monkeypatch):
    run, calls = run_on(rows_of(X), 10, Settings()), []
    monkeypatch.setattr(run.finder, "calibrate", calls.append)
    search(resume(run, torchkmu.fit(X, 10, seed=0).centers), run, lambda *_: False)
    assert len(calls) == 1


def test_given_centers_far_from_all_rows_do_not_set_the_precision():
    rows = randn(8000, 2) + 1e5 * randn(2, 2, seed=1).repeat(4000, 1)
    result = torchkmu.fit(rows, 32, init=0.02 * randn(32, 2, seed=2), effort="fast", seed=0)
    assert result.sse < 1.1 * torchkmu.fit(rows, 32, effort="fast", seed=0).sse
    assert result.history[0].accepted
