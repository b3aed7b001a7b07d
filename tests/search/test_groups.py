import pytest
import torch

import torchkmu
from tests.oracle import check, groups, in_runs, randn, rows_of
from tests.search.runs import mean_sse, run_on, switch_off
from torchkmu._search.groups import means_of_groups
from torchkmu._search.settings import EFFORTS


def means_of(X, k, weights=None, **options):
    return means_of_groups(run_on(rows_of(X, weights, **options), k, EFFORTS["balanced"]))


def grid(side, d):
    return torch.cartesian_prod(*[torch.arange(float(side))] * d)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("count", "size", "k"), [(12, 100, 5), (200, 10, 64), (600, 6, 40)])
def test_each_group_becomes_its_mean_with_its_mass(device, count, size, k, weighted):
    X = in_runs([size] * count)
    weights = randn(len(X), seed=2).sigmoid() if weighted else torch.ones(len(X))
    found = means_of(X.to(device), k, weights.to(device) if weighted else None)
    masses = weights.view(count, size).sum(1)
    means = (X * weights[:, None]).view(count, size, -1).sum(1) / masses[:, None]

    order = torch.cdist(means, found.data.cpu()).argmin(1)
    assert len(found) == count
    torch.testing.assert_close(found.data.cpu()[order], means, atol=1e-4, rtol=0)
    torch.testing.assert_close(found.weights.cpu()[order], masses)


@pytest.mark.parametrize(
    ("sizes", "k"),
    [(torch.logspace(1, 2.7, 30).long(), 24), (1500 // torch.arange(300, 0, -1), 200)],
    ids=["geometric", "by Zipf's law"],
)
def test_groups_of_unequal_size_are_found(sizes, k):
    assert means_of(in_runs(sizes), k).weights.sort().values.tolist() == sizes.tolist()


def test_exact_copies_are_groups():
    found = means_of(randn(300, 16).repeat(8, 1), 64)
    assert found.weights.tolist() == [8] * 300


@pytest.mark.parametrize(
    "X",
    [
        randn(3000, 32),
        randn(3000, 2) @ randn(2, 32, seed=1),
        torch.cat([randn(2700, 32), randn(100, 32, seed=1).repeat(3, 1)]),
        torch.cat([groups(40, 1500, 32), 5 * randn(1500, 32, seed=7)]),
        groups(16, 3000, 32),
        groups(2000, 20_000, 32),
        torch.ones(3000, 32),
    ],
    ids=["noise", "a plane", "some copies", "half in groups", "too few", "too many", "one point"],
)
def test_other_rows_are_left_alone(X):
    assert means_of(X, 20) is None


@pytest.mark.parametrize("k", [8, 30, 100])
@pytest.mark.parametrize(
    "X",
    [randn(1500, 1), randn(1500, 2), grid(36, 2), grid(7, 4)],
    ids=["a line", "a plane", "a grid", "a grid of four columns"],
)
def test_gaps_of_chance_or_of_a_grid_are_no_groups(X, k):
    assert means_of(X, k) is None


def test_no_more_means_are_kept_than_there_is_room_for():
    X = in_runs([4] * 1000, d=1024)
    assert len(means_of(X, 200)) == 1000
    assert means_of(X, 200, room=4 << 20) is None


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("effort", ["balanced", "best"])
def test_with_several_groups_for_each_center_a_fit_ends_lower(monkeypatch, device, effort, metric):
    X = groups(200, 4000, 32).to(device)
    usual = torchkmu.fit(X, 48, effort=effort, metric=metric, seed=0)
    switch_off(monkeypatch, "groups", effort)
    assert usual.sse < 0.99 * torchkmu.fit(X, 48, effort=effort, metric=metric, seed=0).sse


@pytest.mark.parametrize("d", [2, 5])
def test_in_few_columns_too_such_a_fit_ends_lower(monkeypatch, device, d):
    X = in_runs([20] * 120, d, spread=200).to(device)
    usual = mean_sse(X, 24)
    switch_off(monkeypatch, "groups")
    assert usual < 0.995 * mean_sse(X, 24)


def test_groups_that_need_several_centers_still_get_them(monkeypatch):
    discs = 3 * randn(6, 16, seed=1).repeat_interleave(500, 0)
    discs[:, :2] += randn(3000, 2)
    X = torch.cat([discs, 3 * randn(70, 16, seed=2)])
    assert means_of(X, 32) is not None
    usual = mean_sse(X, 32)
    switch_off(monkeypatch, "groups")
    assert usual < 1.01 * mean_sse(X, 32)


@pytest.mark.parametrize("seed", range(3))
def test_as_many_groups_as_centers_get_one_each_before_any_jump(seed):
    sizes = torch.logspace(0.7, 2.3, 60).long()
    result = torchkmu.fit(in_runs(sizes, d=64, spread=3), 60, seed=seed)
    assert result.counts.sort().values.tolist() == sizes.tolist()
    assert float(result.initial_sse) == pytest.approx(float(result.sse))


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
@pytest.mark.parametrize("gpu", [False, True], ids=["as it is", "like a GPU"])
def test_such_a_fit_is_sound_in_any_units_and_with_masked_groups(request, gpu, scale):
    if gpu:
        request.getfixturevalue("like_a_gpu")
    X, weights = scale * in_runs([10] * 200), (torch.arange(2000) >= 95).float()
    result = torchkmu.fit(X, 48, weights=weights, seed=0)
    check(result, X, weights)
    alone = torchkmu.fit(X[95:] / scale, 48, seed=0)
    assert float(result.sse) / scale**2 == pytest.approx(float(alone.sse), rel=0.01)


@pytest.mark.parametrize(
    ("X", "options"),
    [(randn(2000, 32), {}), (groups(200, 2000, 32), {"init": randn(48, 32)})],
    ids=["no groups", "given centers"],
)
def test_other_fits_are_as_they_would_be_without_the_probe(monkeypatch, X, options):
    usual = torchkmu.fit(X, 48, seed=0, **options)
    switch_off(monkeypatch, "groups")
    assert torch.equal(usual.centers, torchkmu.fit(X, 48, seed=0, **options).centers)


@pytest.mark.parametrize(("count", "gathered"), [(10, False), (48, True)])
def test_the_probe_alone_shows_that_groups_are_far_too_few(count, gathered):
    run = run_on(rows_of(groups(count, 2000, 32)), 48, EFFORTS["balanced"])
    means_of_groups(run)
    assert (run.budget.clock.done > 0) == gathered


def test_groups_are_not_gathered_if_time_is_short():
    run = run_on(rows_of(groups(200, 2000, 32)), 48, EFFORTS["balanced"])
    run.budget.clock.left = 1e8
    assert means_of_groups(run) is None
    assert run.budget.clock.hurried
