from itertools import groupby, pairwise

import pytest
import torch

import torchkmu
from benchmarks.grids import problem_a
from tests.oracle import blobs, randn, same_partition

X = randn(1500, 2)


@pytest.mark.parametrize("retries", [0, 1, 2, 5])
def test_the_search_ends_when_failures_in_a_row_exceed_the_retries(retries):
    result = torchkmu.kmeans_u_star(X, 60, n_init=1, retries=retries, seed=0)
    runs = [
        len(list(same)) for kept, same in groupby(r.accepted for r in result.history) if not kept
    ]
    assert runs[-1] == retries + 1
    assert all(length <= retries for length in runs[:-1])
    assert not result.history[-1].accepted
    assert result.stop_reason == "retries"


def test_a_success_resets_the_count_of_failures():
    results = (torchkmu.kmeans_u_star(X, 60, n_init=1, retries=3, seed=seed) for seed in range(5))
    assert any(sum(not r.accepted for r in result.history) > 4 for result in results)


def test_a_round_is_kept_only_if_it_is_better_and_the_rest_are_rewound():
    result = torchkmu.kmeans_u_star(X, 60, n_init=1, retries=4, seed=0)
    best = float(result.initial_sse)
    for r in result.history:
        assert r.accepted == (r.sse < best * (1 - 5e-7))
        best = r.sse if r.accepted else best
    assert float(result.sse) == pytest.approx(best, rel=1e-6)
    assert best < max(r.sse for r in result.history[-5:]) * (1 - 1e-4)
    # Each retry leaves from the best state, which is the one returned.
    for r in result.history[-5:]:
        assert (result.centers == r.sources).all(1).any()
        assert (result.centers == r.targets).all(1).any()


def test_each_of_the_papers_algorithms_goes_on_from_the_one_before():
    methods = (torchkmu.kmeans_pp, torchkmu.kmeans_u, torchkmu.kmeans_u_star)
    pp, u, u_star = (method(X, 60, n_init=2, seed=0) for method in methods)
    assert u_star.sse <= u.sse < pp.sse
    assert float(u.initial_sse) == pytest.approx(float(pp.sse), rel=1e-6)
    assert u_star.history[: len(u.history)] == u.history
    assert {r.jumps for r in u_star.history} == {1}
    assert (pp.history, pp.stop_reason, pp.initial_sse) == ((), "converged", pp.sse)


def test_more_seedings_are_never_worse():
    sses = [float(torchkmu.kmeans_pp(X, 30, n_init=n, seed=0).sse) for n in (1, 2, 6)]
    assert sses[0] >= sses[1] >= sses[2] < sses[0]


def test_fit_halves_its_jumps_after_each_failure():
    history = torchkmu.fit(X, 160, effort="best", seed=0).history
    assert 20 < history[0].jumps <= 40
    after_failure = [(a.jumps, b.jumps) for a, b in pairwise(history) if not a.accepted]
    assert all(following <= (last + 1) // 2 for last, following in after_failure)
    assert max(after_failure)[0] > 4
    assert [(r.jumps, r.accepted) for r in history[-3:]] == [(1, False)] * 3


def test_after_fits_of_samples_a_round_has_half_the_jumps_and_twice_the_steps():
    rows = randn(20_000, 8)
    warm = torchkmu.fit(rows, 120, seed=0).history[0]
    cold = torchkmu.fit(rows, 120, init=rows[:120], seed=0).history[0]
    assert warm.jumps <= 10 < cold.jumps <= 20
    assert (warm.steps, cold.steps) == (8, 4)


@pytest.mark.parametrize(("k", "optimum"), [(36, 35 / 24), (144, 1 / 3)])
def test_the_papers_grid_problems_are_solved(k, optimum):
    runs = (torchkmu.kmeans_u_star(problem_a(), k, n_init=1, seed=seed) for seed in range(10))
    assert any(float(result.sse) == pytest.approx(optimum) for result in runs)


def test_fifty_clusters_on_a_line_get_two_centers_each():
    line = (4 * torch.arange(50)[:, None] + torch.linspace(0, 1, 20)).view(-1, 1)
    result = torchkmu.kmeans_u_star(line, 100, n_init=1, seed=0)
    assert ((result.centers[:, 0] + 1.5) // 4).long().bincount().tolist() == [2] * 50


@pytest.mark.parametrize(
    "sizes", [300, torch.logspace(1.3, 3.2, 100).long()], ids=["even", "uneven"]
)
@pytest.mark.parametrize("seed", range(3))
def test_by_default_a_hundred_true_clusters_get_one_center_each(device, sizes, seed):
    points, truth = blobs(100, sizes, seed=seed)
    assert same_partition(torchkmu.fit(points.to(device), 100, seed=seed).labels, truth)


def test_small_clusters_beside_far_larger_ones_are_nearly_always_found():
    """Parting two small ones gains only a little more than halving a large one does."""
    sets = (blobs(100, [25] * 90 + [2000] * 10, seed=seed) for seed in range(40))
    found = [same_partition(torchkmu.fit(X, 100, seed=0).labels, truth) for X, truth in sets]
    assert found.count(False) <= 2
