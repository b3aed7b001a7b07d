from unittest import mock

import pytest
import torch

import torchkmu
from tests.oracle import check, randn, rows_of
from tests.search.runs import run_on
from torchkmu._compute.hardware import Hardware
from torchkmu._search import portions
from torchkmu._search.portions import _portion, portions_for
from torchkmu._search.settings import EFFORTS


def count_for(X, weights=None, k=8):
    """With the first rows as centers."""
    return portions_for(run_on(rows_of(X, weights), k, EFFORTS["balanced"]), X[:k], 4096)


@pytest.mark.parametrize("shape", [(1, 2), (5, 2), (64, 2), (1001, 2), (3, 1001, 2)])
@pytest.mark.parametrize("room", [10_000, 1 << 24])
def test_a_pass_reads_each_row_once(shape, room):
    rows = rows_of(randn(*shape), room=room)
    blocks = [block for turn in range(8, 16) for block in _portion(rows, turn, 8)]
    assert all((block.flatten().diff() > 0).all() for block in blocks)
    assert max(block.shape[1] for block in blocks) <= rows.block_size
    assert torch.equal(torch.cat(blocks, 1).sort().values, rows.span(0, rows.n))


@pytest.mark.parametrize("period", [2, 7, 49, 64, 128])
def test_a_portion_has_its_share_of_each_place_in_a_sequence(period):
    (index,) = _portion(rows_of(randn(1 << 20, 1)), 3, 64)
    counts = (index[0] % period).bincount(minlength=period)
    assert counts.max() < 1.2 * counts.min()


@pytest.mark.parametrize(
    ("shape", "options"),
    [((300_000, 8), {}), ((300_000, 8), {"metric": "cosine"}), ((2, 200_000, 8), {})],
    ids=["plain", "cosine", "batch"],
)
def test_portions_end_below_whole_steps_where_there_are_no_clusters(monkeypatch, shape, options):
    X = randn(*shape)
    result = torchkmu.fit(X, 64, seed=0, **options)
    monkeypatch.setattr(portions, "FEWEST", torch.inf)
    assert (result.sse < 0.9995 * torchkmu.fit(X, 64, seed=0, **options).sse).all()


def test_clear_clusters_still_get_their_exact_means_however_small():
    sizes = torch.tensor([100_000, 50_000, 500, 20, 3, 1])
    X = randn(int(sizes.sum()), 6) + 1000 * torch.eye(6).repeat_interleave(sizes, 0)
    assert count_for(X, k=6)
    check(result := torchkmu.fit(X, 6, seed=0), X)
    means = torch.stack([part.mean(0) for part in X.double().split(sizes.tolist())])
    found = result.centers[result.labels[sizes.cumsum(0) - 1]]
    torch.testing.assert_close(found.double(), means, atol=1e-3, rtol=0)


def test_skewed_weights_count_as_fewer_rows():
    X = randn(100_000, 2)
    counts = [count_for(X, (skew * randn(100_000, seed=1)).exp()) for skew in (0, 0.8, 2)]
    assert counts[0] == 100_000 // 4096 > counts[1] > counts[2] == 0


def test_heavy_rows_at_their_center_do_not():
    X, weights = randn(100_000, 2), torch.ones(100_000)
    X[::50], weights[::50] = 10, 64
    assert count_for(X, weights) >= 20
    assert not count_for(X, weights.roll(25))


def test_rows_without_an_error_do_not_count():
    X = randn(100_000, 2)
    X[0] = X[10_000:] = 10
    assert not count_for(X)


def test_rows_that_memory_cannot_hold_are_read_in_order(monkeypatch):
    X = randn(100_000, 2)
    assert count_for(X)
    monkeypatch.setattr(Hardware, "free_bytes", lambda _: X.nbytes)
    with mock.patch.object(portions, "_worth", wraps=portions._worth) as probe:
        assert not count_for(X)
    probe.assert_not_called()
