"""A fit keeps to `memory_limit`: beyond that, only its labels grow with the rows."""

import math
import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchkmu
from tests.oracle import check, randn, rows_of
from tests.search.runs import clock_of
from torchkmu._entry.memory import Memory
from torchkmu._search.cuts import cut_up

# Four bytes for each row are over the limit.
N, LIMIT = 2_500_000, 9 << 20


class Peak(TorchDispatchMode):
    """The most bytes that new dense tensors have held at once."""

    def __init__(self):
        super().__init__()
        self.live, self.nbytes = {}, 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        out = operator(*args, **kwargs or {})
        known = self.live.keys() | storages((args, kwargs)).keys()
        for address, storage in storages(out).items():
            if address not in known:
                self.live[address] = storage.nbytes()
                weakref.finalize(storage, self.live.pop, address, None)
        self.nbytes = max(self.nbytes, sum(self.live.values()))
        return out


def storages(tree):
    dense = (t for t in tree_leaves(tree) if torch.is_tensor(t) and t.layout == torch.strided)
    return {t.untyped_storage().data_ptr(): t.untyped_storage() for t in dense}


@pytest.fixture(scope="module")
def X():
    return randn(N, 2)


def fit_within_limit(X, k=4, copied=0, **options):
    with Peak() as peak:
        result = torchkmu.fit(X, k, effort="fast", memory_limit=LIMIT, seed=0, **options)
    assert 0 < peak.nbytes - result.labels.nbytes - copied <= LIMIT
    return result


@pytest.mark.parametrize(
    "weigh",
    [torch.exp, lambda x: x.double().exp(), lambda x: x > 0, lambda x: x > 2.5],
    ids=["float32", "float64", "a mask", "a mask that leaves few"],
)
def test_weights(X, weigh):
    weights = weigh(X[:, 0])
    check(fit_within_limit(X, weights=weights), X, weights)


def test_weights_in_one_column(X):
    weights = X[:, 1].abs()
    check(fit_within_limit(X[:, :1], weights=weights), X[:, :1], weights)


def test_weights_that_a_batch_shares(X):
    batch, weights = X.view(2, -1, 2), X[: N // 2, 0].exp()
    check(fit_within_limit(batch, weights=weights), batch, weights.expand(2, -1))


def test_weights_and_zero_rows_under_the_cosine_metric(X):
    weights, pointed = X[:, 0].exp(), X[:, 1] < 1
    result = fit_within_limit(X * pointed[:, None], weights=weights, metric="cosine")
    masked = fit_within_limit(X, weights=weights * pointed, metric="cosine")
    assert float(result.sse) == pytest.approx(float(masked.sse), rel=0.05)


def test_centers_that_only_the_final_labels_show_to_be_empty():
    X = torch.arange(N).remainder(2).float()[:, None].repeat(1, 2)
    X[5], X[200_000] = 0.25, 0.5
    assert fit_within_limit(X).sse == 0


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_batch_of_problems_so_small_that_a_glance_takes_in_all_rows(metric):
    batch = randn(50, 400, 128)
    result = fit_within_limit(batch, metric=metric)
    with Peak() as peak:
        labels = result.predict(batch, memory_limit=LIMIT)
    assert peak.nbytes <= LIMIT
    assert torch.equal(labels, result.labels)


@pytest.mark.parametrize(("shape", "k"), [((3000, 8, 8), 2), ((800, 32, 2), 16)])
def test_a_batch_of_many_tiny_problems(shape, k):
    batch = randn(*shape)
    result = fit_within_limit(batch, k)
    assert torch.equal(result.predict(batch, memory_limit=LIMIT), result.labels)


def test_the_candidates_for_many_seeds():
    fit_within_limit(randn(5, 2000, 8), k=1000)


def test_the_cuts_of_many_centers_keep_to_their_room():
    k, room = 256, 5_600_000
    rows = rows_of(randn(2000, 1), room=room)
    with Peak() as peak:
        assert cut_up(rows, k, 0.01, rows.n, clock_of(rows, k))
    assert room / 2 < peak.nbytes <= room


def test_a_transposed_batch_is_copied_once():
    batch = randn(100_000, 2, 32).transpose(0, 1)
    fit_within_limit(batch, copied=batch.nbytes)


def test_a_glance_at_very_long_rows():
    fit_within_limit(randn(256, 6144), k=2)


def test_the_default_leaves_room_for_the_result_of_a_batch():
    shape, k = (100_000, 64, 2), 4
    limit = Memory.of(shape, k, math.inf).to_search(rows_of(randn(1, 1)).hardware).limit
    labels, rows = 8 * 100_000 * 64, 4 * math.prod(shape)
    assert limit + labels <= 1.5 * rows + (192 << 20)
