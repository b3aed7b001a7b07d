import math

import pytest
import torch

import torchkmu
from tests.oracle import EFFORTS, check, least_sse, randn, rows_of, sse
from tests.search.runs import clock_of, switch_off
from torchkmu._compute.hardware import Hardware
from torchkmu._search.cuts import cut_up
from torchkmu._search.stretches import condensed

N = 800
KINDS = {
    "normal": randn(N, 1),
    "heavy tails": randn(N, 1) / randn(N, 1, seed=1),
    "tight groups": randn(40, 1).repeat(N // 40, 1) + 1e-3 * randn(N, 1, seed=1),
    "half zeros": randn(N, 1).relu(),
    "few values": randn(N, 1).mul(20).round(),
    "far out": 1e9 + randn(N, 1, dtype=torch.float64),
    "tiny": 1e-25 * randn(N, 1),
    "huge": 1e140 * randn(N, 1, dtype=torch.float64),
}


def cuts_of(X, k, capacity=math.inf, **options):
    rows = rows_of(X, **options)
    return cut_up(rows, k, 1e-4, capacity, clock_of(rows, k))


def test_the_oracle_knows_a_least_sse():
    X, weights = torch.tensor([[9.0], [0], [10], [2], [5]]), torch.tensor([1.0, 1, 3, 1, 0])
    assert [least_sse(X, k) for k in (2, 3, 5)] == pytest.approx([38 / 3 + 0.5, 2.5, 0])
    assert least_sse(X, 2, weights) == pytest.approx(2.75)


@pytest.mark.parametrize("k", [2, 16, 60])
@pytest.mark.parametrize("X", KINDS.values(), ids=KINDS)
def test_a_fit_of_one_column_has_the_least_sse(device, X, k):
    check(result := torchkmu.fit(X.to(device), k, seed=0), X)
    assert float(result.sse) / least_sse(X, k) == pytest.approx(1, abs=5e-4)


@pytest.mark.parametrize("fit", EFFORTS.values(), ids=EFFORTS)
@pytest.mark.parametrize("gpu", [False, True], ids=["as it is", "like a GPU"])
@pytest.mark.parametrize("copies", [1, 6], ids=["by rows", "by stretches"])
def test_so_has_each_problem_of_a_weighted_batch(request, fit, gpu, copies):
    if gpu:
        request.getfixturevalue("like_a_gpu")
    X = torch.stack(list(KINDS.values())[:4])
    weights = randn(4, N, seed=2).mul(2).exp() * (randn(4, N, seed=3) > -1.5)
    X[weights == 0] = 1e9
    least = [least_sse(x * (w > 0)[:, None], 12, w) for x, w in zip(X, weights, strict=True)]
    X, weights = X.repeat(1, copies, 1), weights.repeat(1, copies) / copies
    with torch.device("meta"):
        result = fit(X, 12, weights=weights, seed=0)
    check(result, X, weights)
    assert result.sse.tolist() == pytest.approx(least, rel=1e-3)


def test_light_rows_far_out_seldom_hide_the_best_cut_among_heavy_ones():
    X = randn(200, 300, 1) / randn(200, 300, 1, seed=1)
    weights = randn(200, 300, seed=2).mul(5).exp()
    least = [least_sse(x, 3, w) for x, w in zip(X, weights, strict=True)]
    ratios = torchkmu.fit(X, 3, weights=weights, seed=0).sse / torch.tensor(least)
    assert (ratios < 1.001).sum() >= 197
    assert ratios.max() < 1.2


@pytest.mark.parametrize("copies", [1, 20], ids=["by rows", "by stretches"])
def test_problems_of_few_values_do_not_hold_back_a_batch(copies):
    X = randn(3, N, 1)
    X[0], X[1] = 0, X[1].round() / 3
    with pytest.warns(UserWarning, match="only 1 distinct"):
        result = torchkmu.fit(X.repeat(1, copies, 1), 30, seed=0)
    assert result.sse[:2].tolist() == [0, 0]
    assert float(result.initial_sse[2]) == pytest.approx(copies * least_sse(X[2], 30), rel=5e-4)


def test_a_batch_too_large_for_a_tile_has_the_fits_of_its_problems():
    X = randn(40, 100, 1)
    together = cuts_of(X, 30, room=4 << 20)[1]
    assert torch.equal(together, torch.cat([cuts_of(x, 30)[1] for x in X]))


def test_stretches_keep_the_weight_the_mean_and_the_far_rows(device):
    X = torch.cat([randn(9999, 1), torch.tensor([[300.0]])]).to(device)
    fewer, _ = condensed(rows := rows_of(X), 50, 3000, clock_of(rows, 2))
    assert fewer.n == 4 * 50
    assert float(fewer.weights.sum()) == pytest.approx(10_000)
    assert float(fewer.weights @ fewer.data) == pytest.approx(float(X.sum()), rel=1e-4)
    assert fewer.data.max() == 300


@pytest.mark.parametrize("limit", [None, 9 << 20], ids=["at once", "in blocks"])
def test_many_rows_reach_the_sse_of_a_few_that_they_repeat(limit):
    X = KINDS["heavy tails"]
    result = torchkmu.fit(X.repeat(500, 1), 16, memory_limit=limit, effort="fast", seed=0)
    assert float(result.sse) == pytest.approx(500 * least_sse(X, 16), rel=5e-4)


def test_rows_give_way_to_stretches_sooner_if_a_search_could_not_hold_them():
    X = KINDS["heavy tails"].repeat(5, 1)
    assert cuts_of(X, 16)[0].n == len(X)
    fewer, centers = cuts_of(X, 16, capacity=2048)
    assert fewer.n <= 2048
    assert sse(X, centers) == pytest.approx(5 * least_sse(X[:N], 16), rel=5e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_whole_block_may_be_masked(dtype):
    X = KINDS["normal"].repeat(2, 200, 1).to(dtype)
    weights = torch.ones(X.shape[:2])
    X[0, 100 * N :], weights[0, 100 * N :] = 1e9, 0
    result = torchkmu.fit(X, 16, weights=weights, memory_limit=9 << 20, seed=0)
    least = least_sse(KINDS["normal"], 16)
    assert result.initial_sse.tolist() == pytest.approx([100 * least, 200 * least], rel=5e-4)


@pytest.mark.parametrize(
    ("X", "k", "options"),
    [
        (randn(N, 2), 8, {}),
        (randn(N, 1), 1, {}),
        (randn(5000, 1), 4097, {}),
        (randn(N, 1), 8, {"capacity": N - 1}),
        (randn(N, 1), 200, {"room": 1 << 20}),
        (randn(20_000, 1), 100, {"room": 1 << 20}),
        (randn(N, 1), 8, {"hardware": Hardware(torch.device("cpu"), True, torch.float32, False)}),
    ],
    ids=["columns", "one center", "many centers", "capacity", "pairs", "rows", "no float64"],
)
def test_other_fits_get_no_cuts(X, k, options):
    assert cuts_of(X, k, **options) is None


@pytest.mark.parametrize("n", [N, 5000], ids=["by rows", "by stretches"])
@pytest.mark.parametrize("wild", ["value", "weight"])
def test_where_sums_would_blur_the_search_does_it_all(monkeypatch, n, wild):
    X, weights = randn(n, 1), torch.ones(n)
    (X if wild == "value" else weights)[0] = 1e18
    usual = torchkmu.fit(X, 8, weights=weights, seed=0)
    switch_off(monkeypatch, "cuts")
    assert torch.equal(usual.centers, torchkmu.fit(X, 8, weights=weights, seed=0).centers)


def test_given_centers_are_gone_on_from():
    X = KINDS["normal"]
    result = torchkmu.fit(X, 8, init=X.sort(0).values[:8], seed=0)
    assert result.initial_sse > 2 * result.sse


def test_a_round_follows_the_cuts_and_a_callback_hears_of_it():
    heard = []
    result = torchkmu.fit(randn(20_000, 1), 8, callback=heard.append, seed=0)
    assert len(heard) == len(result.history) == 1
    assert float(heard[0].sse) == pytest.approx(float(result.sse), rel=1e-3)


def test_with_no_time_the_first_cuts_are_sound():
    X = KINDS["normal"]
    check(result := torchkmu.fit(X, 60, max_time=0, seed=0), X)
    assert result.stop_reason == "max_time"
    assert 1.001 < result.sse / least_sse(X, 60) < 1.2


def test_with_no_time_the_cuts_of_heavy_tails_move_while_they_gain_much():
    X = KINDS["heavy tails"]
    result = torchkmu.fit(X.repeat(100, 1), 8, max_time=0, seed=0)
    assert float(result.sse) == pytest.approx(100 * least_sse(X, 8), rel=0.05)


@pytest.mark.parametrize("shape", [(5000, 1), (3, 5000, 1)], ids=["alone", "batch"])
def test_with_no_time_the_labels_follow_the_cuts_at_once(monkeypatch, device, shape):
    monkeypatch.setattr("torchkmu._search.solve.start", None)
    X, weights = randn(*shape).to(device), (randn(*shape[:-1], seed=1) > -1).float().to(device)
    check(result := torchkmu.fit(X, 60, weights=weights, max_time=0, seed=0), X, weights)
    assert torch.equal(result.initial_sse, result.sse)
