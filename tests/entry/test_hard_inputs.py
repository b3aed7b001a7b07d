"""Inputs that break other k-means tools, for every method."""

import warnings
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch

import torchkmu
from tests import oracle
from tests.oracle import EFFORTS, METHODS, blobs, check, randn, same_partition
from torchkmu._search import solve


def in_a_batch(X, k, **options):
    """X as the second of two problems."""
    X = torch.as_tensor(X)
    result = torchkmu.fit(torch.stack([X.flip(0), X]), k, **options)
    fields = {name: getattr(result, name)[1] for name in result.__dataclass_fields__.keys() - KEPT}
    return torchkmu.Result(**fields, seed=result.seed, metric=result.metric)


KEPT = {"seed", "metric"}
WAYS = METHODS | {"batched": in_a_batch}


@pytest.fixture(params=WAYS.values(), ids=WAYS)
def method(request):
    return request.param


@pytest.mark.parametrize("far", [1e3, 1e30])
def test_a_given_center_far_from_all_rows_is_put_to_use(method, device, far):
    X = randn(100, 2).sigmoid().to(device)
    init = torch.cat([X[:9], torch.full((1, 2), far, device=device)])
    check(result := method(X, 10, init=init, seed=0), X)
    assert result.counts.min() > 0
    assert 0 < result.centers.min() <= result.centers.max() < 1


@pytest.mark.parametrize(("unit", "dtype"), [(1e-40, torch.float32), (1e-300, torch.float64)])
@pytest.mark.parametrize(("n", "k"), [(1, 1), (20, 4)])
def test_given_centers_may_be_in_other_units_altogether(method, device, unit, dtype, n, k):
    X = (unit * randn(n, 2, dtype=dtype)).to(device)
    check(result := method(X, k, init=randn(k, 2), seed=0), X)
    assert result.counts.min() > 0


def test_given_centers_may_all_be_the_same(method, device):
    X = randn(100, 2).to(device)
    check(result := method(X, 10, init=torch.zeros(10, 2), seed=0), X)
    assert result.counts.min() > 0


@pytest.mark.parametrize("seed", [8, 15])
def test_rows_that_all_but_coincide_still_fill_every_center(method, device, seed):
    X = randn(40, 2, seed=seed).round().to(device)
    X[:, 0] = X[:, 0].sign() * 1e-30
    check(result := method(X, 10, init=X[:10], seed=0), X)
    assert result.counts.min() > 0


def test_mostly_duplicates_give_distinct_centers(method, device):
    X = randn(11, 3)[torch.arange(200).clamp(max=10)].to(device)
    check(result := method(X, 8, seed=0), X)
    assert len(result.centers.unique(dim=0)) == 8
    assert result.counts.min() > 0


@pytest.mark.parametrize("distinct", [1, 4])
@pytest.mark.parametrize("init", ["random", "k-means++", "greedy-k-means++", randn(6, 3)])
def test_fewer_distinct_rows_than_k_give_no_error_and_one_warning(method, device, distinct, init):
    X = randn(distinct, 3, seed=1).repeat(10, 1).to(device)
    with pytest.warns(UserWarning, match=f"only {distinct} distinct") as heard:
        result = method(X, 6, init=init, seed=0)
    check(result, X)
    assert [w.filename for w in heard] == [__file__]
    assert result.sse == 0
    assert torch.equal(result.predict(X), result.labels)


def test_many_equal_rows_and_many_centers_end_promptly(device):
    X = torch.ones(100_000, 64, device=device)
    with pytest.warns(UserWarning, match="only 1 distinct"):
        result = torchkmu.fit(X, 2000, seed=0)
    assert result.counts[0] == len(X)


def test_as_many_rows_as_centers_is_quiet(method, device):
    X = randn(30, 2).to(device)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = method(X, 30, seed=0)
    assert result.sse == 0
    assert torch.equal(result.centers[result.labels], X)


def test_one_center_is_the_mean(method, device):
    X = randn(300, 4).to(device)
    check(result := method(X, 1, seed=0), X)
    assert torch.allclose(result.centers, X.mean(0, keepdim=True), atol=1e-6)


@pytest.mark.parametrize("effort", EFFORTS)
def test_one_center_is_the_mean_of_many_rows_too(effort, device):
    X = randn(700_000, 2).to(device)
    result = torchkmu.fit(X, 1, effort=effort, seed=0)
    assert torch.allclose(result.centers, X.mean(0, keepdim=True), atol=1e-6)


def test_sizes_of_one_keep_their_shapes(method, device):
    result = method(randn(40, 1).to(device), 3, seed=0)
    assert result.centers.shape == (3, 1)
    assert result.predict([[0.5]]).shape == (1,)
    assert result.predict(torch.empty(0, 1)).shape == (0,)
    assert method(torch.tensor([[2.0]], device=device), 1).centers.tolist() == [[2.0]]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_gives_what_the_same_values_in_float32_do(method, device, dtype):
    X = (60 + randn(4000, 4)).to(device, dtype)
    result, wanted = method(X, 2, seed=0), method(X.float(), 2, seed=0)
    assert torch.equal(result.centers, wanted.centers)
    assert torch.equal(result.predict(X), wanted.labels)


def test_far_from_the_origin_the_partition_is_the_same(method, device):
    X, truth = blobs(4, 100)
    X = (X + 1e5).to(device)
    check(result := method(X, 4, init="greedy-k-means++", seed=0), X)
    assert same_partition(result.labels, truth)
    assert torch.equal(result.predict(X), result.labels)


@pytest.mark.parametrize(
    ("unit", "dtype"),
    [(2.0**e, torch.float32) for e in (-120, -60, -30, 30, 60, 120)]
    + [(2.0**e, torch.float64) for e in (-900, -450, 450)],
)
def test_units_do_not_matter(method, device, unit, dtype):
    X, truth = blobs(9, 30)
    X = (X.to(dtype) * unit).to(device)
    check(result := method(X, 9, init="greedy-k-means++", seed=1), X)
    assert result.centers.dtype == dtype
    assert same_partition(result.labels, truth)
    assert torch.equal(result.predict(X), result.labels)


@pytest.mark.parametrize("wild", [1e6, 1e10, 3e38])
def test_one_wild_row_costs_the_others_nothing(method, device, wild):
    X, truth = blobs(9, 30)
    X[7], truth[7] = wild, 9
    check(result := method(X.to(device), 10, init="greedy-k-means++", seed=1), X)
    assert same_partition(result.labels, truth)


@pytest.mark.parametrize("effort", EFFORTS)
def test_one_wild_column_costs_the_others_nothing(effort, device):
    X, truth = blobs(128, 80, d=128, apart=30)
    X[:, -1] = 1e6 * (truth % 2)
    tries = 2 if effort == "fast" else 1  # it misses a cluster one time in twenty on any such data
    results = [torchkmu.fit(X.to(device), 128, effort=effort, seed=seed) for seed in range(tries)]
    check(results[0], X)
    assert any(same_partition(result.labels, truth) for result in results)


def test_an_outlier_after_2_to_the_24_rows_gets_a_center(device):
    X = torch.zeros(2**24 + 1, 1, device=device)
    X[::2], X[-1] = 1, 1e4
    result = torchkmu.fit(X, 3, effort="fast", seed=0)
    assert sorted(result.counts.tolist()) == [1, 2**23, 2**23]
    assert result.centers[result.labels[-1]] == 1e4


def test_the_last_rows_are_labeled_rightly_when_n_times_k_passes_2_to_the_31(device):
    centers = torch.cartesian_prod(torch.arange(64.0), torch.arange(64.0)).to(device)
    labels = torch.arange(2**19 + 4096, device=device) % 4096
    result = torchkmu.kmeans(centers, 4096, init=centers)
    assert torch.equal(result.predict(centers[labels] + 0.1), labels)


def test_the_result_holds_no_graph_and_is_an_ordinary_tensor(method, device):
    layer = torch.nn.Linear(3, 3, device=device)
    result = method(layer(randn(50, 3).to(device)), 4, weights=layer.bias.sum().exp().repeat(50))
    tensors = (result.centers, result.labels, result.counts, result.sse, result.initial_sse)
    assert not any(t.requires_grad or t.is_inference() for t in tensors)
    (torch.nn.Parameter(result.centers)[result.labels] ** 2).sum().backward()


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


LAYOUTS = {
    "transposed": lambda X: torch.from_numpy(X.T.copy()).T,
    "strided": lambda X: torch.from_numpy(X.repeat(2, 0).repeat(3, 1))[::2, ::3],
    "reversed": lambda X: X[::-1].copy()[::-1],
    "read-only": read_only,
    "big-endian": lambda X: X.astype(">f4"),
    "a field": lambda X: np.rec.fromarrays([X.astype("u1"), X]).f1,
    "lists": lambda X: X.astype(int).tolist(),
    "tensors": lambda X: list(torch.from_numpy(X)),
    "frame": pd.DataFrame,
    **{t: lambda X, t=t: X.astype(t) for t in ("uint8", "uint16", "int32", "int64")},
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("fit", [torchkmu.fit, torchkmu.kmeans])
def test_any_layout_gives_the_result_of_a_clean_copy(fit, layout):
    X = (randn(200, 3).abs() * 40).round().numpy()
    odd, wanted = layout(X), fit(X.copy(), 5, seed=0)
    result = fit(odd, 5, seed=0)
    assert torch.equal(result.centers, wanted.centers)
    assert torch.equal(result.predict(odd), wanted.labels)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_weights_that_need_float64_leave_the_search_in_fewer_bits(monkeypatch, metric):
    X, weights = randn(9000, 128) + 1, torch.logspace(-20, 0, 9000)
    monkeypatch.setattr(solve, "finish", finish := Mock(wraps=solve.finish))
    check(torchkmu.fit(X, 128, weights=weights, metric=metric, seed=0), X, weights)
    run = finish.call_args.args[0]
    assert run.rows.dtype == torch.float64 != run.finder.backends[0].dtype


def test_wide_integers_are_fitted_in_float64():
    result = torchkmu.fit(2**40 + torch.tensor([[0], [1], [10], [11]]), 2, seed=0)
    assert sorted(result.centers.flatten().tolist()) == [2**40 + 0.5, 2**40 + 10.5]


def test_nullable_columns_and_booleans_are_numbers():
    frame = pd.DataFrame({"a": pd.array([1, 1, 5], "Int64"), "b": [True, True, False]})
    assert sorted(torchkmu.fit(frame, 2).centers.tolist()) == [[1, 1], [5, 0]]
    assert torchkmu.fit(torch.eye(3, dtype=torch.bool), 3).sse == 0


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_no_input_is_written_to_or_aliased(method, device, metric):
    given = [t.to(device) for t in (randn(5, 2), randn(5, 2, seed=1), randn(5).abs())]
    X, init, weights = (t.clone() for t in given)
    result = method(X, 5, init=init, weights=weights, metric=metric, seed=0)
    result.predict(X)
    result.centers.zero_()
    assert all(map(torch.equal, given, (X, init, weights)))


def test_a_row_of_weight_zero_counts_for_nothing(method, device):
    X = torch.tensor([[-0.5], [0.5], [1000], [3.5], [4.5]], device=device)
    weights = torch.tensor([1, 1, 0, 1, 1])
    for seed in range(5):
        check(result := method(X, 2, weights=weights, seed=seed), X, weights)
        assert sorted(result.centers.flatten().tolist()) == [0, 4]


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e100])
def test_weights_stand_for_repeated_rows(method, device, unit):
    X, _ = blobs(4, 20)
    weights = 1 + torch.arange(80).sub(39.5).abs().long() % 5
    options = {"init": "greedy-k-means++", "seed": 0}
    result = method(X.to(device), 4, weights=weights.double() * unit, **options)
    wanted = method(X.repeat_interleave(weights, 0), 4, **options)
    assert float(result.sse) / unit == pytest.approx(float(wanted.sse), rel=1e-5)


def test_under_cosine_a_zero_row_counts_for_nothing(method, device):
    X = torch.tensor([[0.0, 0], [0, 3], [0, 1e-30], [-2, 0], [-1e30, 0]], device=device)
    check(result := method(X, 2, metric="cosine", seed=0), X)
    assert sorted(result.centers.tolist()) == [[-1, 0], [0, 1]]
    assert torch.equal(result.predict(X), result.labels)


def test_under_cosine_predict_agrees_at_ties_however_wide_the_weights(device):
    X = torch.cartesian_prod(torch.arange(-4.0, 5), torch.arange(1.0, 5)).to(device)
    for seed in range(10):
        weights = (20 * randn(36, seed=seed, dtype=torch.float64)).exp()
        result = torchkmu.fit(X, 6, weights=weights, metric="cosine", effort="fast", seed=seed)
        assert torch.equal(result.predict(X), result.labels)


def test_under_cosine_opposite_rows_have_a_unit_center(method, device):
    X = torch.tensor([[0.0, 2], [0, -5]], device=device)
    check(result := method(X, 1, metric="cosine", seed=0), X)
    assert float(result.sse) == pytest.approx(4)


def test_labels_belong_to_the_centers_after_a_rewind(method, device):
    X = torch.cartesian_prod(torch.arange(6.0), torch.arange(10.0)).to(device)
    results = [method(X, 5, seed=seed) for seed in range(16)]
    assert any(not result.history or not result.history[-1].accepted for result in results)
    for result in results:
        check(result, X)
        assert torch.equal(result.predict(X), result.labels)


def test_one_seed_gives_the_same_bits(method, device):
    X = randn(500, 5).to(device)
    first = method(X, 12)
    again, other = method(X, 12, seed=first.seed), method(X, 12, seed=first.seed + 1)
    assert torch.equal(first.centers, again.centers)
    assert first.history == again.history
    assert not torch.equal(first.centers, other.centers)


def test_nothing_is_printed(method, capfd):
    method(randn(300, 2), 5)
    assert capfd.readouterr() == ("", "")


def test_the_oracle_refuses_stale_labels():
    X = randn(100, 2)
    result = torchkmu.fit(X, 4, seed=0)
    result.centers[0] += 0.2
    with pytest.raises(AssertionError):
        oracle.check(result, X)


@pytest.mark.parametrize(("unit", "shift"), [(1, 0), (1, 1e12), (1e-30, 0), (1e30, 0)])
def test_large_float64_data_is_fitted_alike_wherever_it_lies(unit, shift):
    X, truth = oracle.blobs(64, 600, d=64, apart=20)
    check(result := torchkmu.fit(X := X.double() * unit + shift, 64, seed=0), X)
    assert oracle.same_partition(result.labels, truth)


@pytest.mark.parametrize(("dtype", "far"), [(torch.float32, 1e6), (torch.float64, 1e12)])
def test_a_few_small_clusters_far_out_get_a_center_each(dtype, far):
    few, truth = oracle.blobs(8, 5, d=4, apart=100)
    X = torch.cat([randn(20_000, 4), few]).to(dtype)
    X[-40:] += far
    check(result := torchkmu.fit(X, 64, seed=0), X)
    assert len(result.labels[-40:].unique()) == 8
    assert oracle.same_partition(result.labels[-40:], truth)


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize("gpu", [False, True], ids=["as it is", "like a GPU"])
def test_small_clusters_that_the_start_missed_get_a_center_despite_lone_rows(request, effort, gpu):
    if gpu:
        request.getfixturevalue("like_a_gpu")
    means = 70 * torch.eye(3)[:2]
    X = torch.cat([randn(50_000, 3), randn(20, 3, seed=1) + means.repeat(10, 1), -1.3 * means])
    result = torchkmu.fit(X, 8, init=X[:8], effort=effort, seed=0)
    assert torch.cdist(means, result.centers).amin(1).max() < 2
