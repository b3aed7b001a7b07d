from dataclasses import replace

import pytest
import torch

import torchkmu
from tests.oracle import check, groups, randn, rows_of, sse
from tests.search.runs import mean_sse, run_on, switch_off
from torchkmu._search.rivals import best_start, rival_fits
from torchkmu._search.settings import EFFORTS

BEST = EFFORTS["best"]


def fits_of(X, k, settings=BEST, weights=None, **options):
    run = run_on(rows_of(X, weights, **options), k, settings)
    return rival_fits(run, run.rows)


def test_rivals_are_whole_fits_that_differ(device):
    X = randn(400, 5)
    errors = [sse(X, centers) for centers in fits_of(X.to(device), 16)]
    assert len(set(errors)) == BEST.rivals
    assert max(errors) < 1.05 * torchkmu.fit(X, 16, seed=0).sse


def test_rivals_follow_the_weights():
    X, weights = torch.cat([randn(300, 2), 50 + randn(300, 2)]), torch.arange(600) < 300
    assert torch.cat(fits_of(X, 8, weights=weights.float())).abs().max() < 5


@pytest.mark.parametrize(
    ("X", "k", "settings"),
    [
        (randn(400, 5), 16, EFFORTS["balanced"]),
        (randn(400, 5), 1, BEST),
        (randn(400, 5), 129, BEST),
        (randn(1100, 512), 16, BEST),
        (randn(2, 400, 5), 16, BEST),
    ],
    ids=["the default effort", "one center", "many centers", "many values", "a batch"],
)
def test_other_fits_have_no_rivals(X, k, settings):
    assert fits_of(X, k, settings) == []


def test_there_are_no_rivals_without_room_for_their_rows():
    quick = replace(BEST, retries=0)
    assert fits_of(randn(2000, 16), 4, quick, room=8 << 20)
    assert not fits_of(randn(2000, 16), 4, quick, room=4 << 20)


def test_there_are_no_rivals_if_time_is_short():
    run = run_on(rows_of(randn(400, 5)), 16, BEST)
    run.budget.clock.left = 1e9
    assert rival_fits(run, run.rows) == []
    assert run.budget.clock.hurried


@pytest.mark.parametrize("place", range(3))
def test_the_best_candidate_goes_on_at_the_price_of_one(place):
    X = randn(400, 5)
    candidates = [X[:8], X[8:16]]
    candidates.insert(place, good := torchkmu.fit(X, 8, seed=0).centers)
    run, alone = (run_on(rows_of(X), 8, BEST) for _ in range(2))
    assert torch.equal(best_start(run, candidates).centers, best_start(alone, [good]).centers)
    assert run.budget.done == alone.budget.done


@pytest.mark.parametrize(
    ("X", "k", "metric"),
    [
        (randn(400, 5), 32, "euclidean"),
        (randn(400, 5), 8, "cosine"),
        (groups(60, 1200, 8), 8, "euclidean"),
    ],
    ids=["noise", "cosine", "groups"],
)
def test_with_few_centers_the_best_effort_ends_lower(monkeypatch, device, X, k, metric):
    usual = mean_sse(X.to(device), k, seeds=6, effort="best", metric=metric)
    switch_off(monkeypatch, "rivals", "best")
    assert usual < 0.999 * mean_sse(X.to(device), k, seeds=6, effort="best", metric=metric)


@pytest.mark.parametrize(("n", "scale"), [(500, 1e-25), (20_000, 1e25)])
@pytest.mark.parametrize("gpu", [False, True], ids=["as it is", "like a GPU"])
def test_such_a_fit_is_sound_in_any_units_and_with_weights(request, gpu, n, scale):
    if gpu:
        request.getfixturevalue("like_a_gpu")
    X, weights = randn(n, 3), randn(n, seed=1).clamp(min=0)
    result = torchkmu.fit(scale * X, 6, effort="best", weights=weights, seed=0)
    check(result, scale * X, weights)
    assert result.initial_sse / scale**2 < 1.01 * torchkmu.fit(X, 6, weights=weights, seed=0).sse


def test_given_centers_have_no_rivals(monkeypatch):
    X = randn(400, 5)
    usual = torchkmu.fit(X, 16, init=X[:16], effort="best", seed=0)
    switch_off(monkeypatch, "rivals", "best")
    alone = torchkmu.fit(X, 16, init=X[:16], effort="best", seed=0)
    assert torch.equal(usual.centers, alone.centers)
