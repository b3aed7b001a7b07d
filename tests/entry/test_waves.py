"""Batches whose search does not fit in memory all at once."""

import re
from unittest import mock

import pytest
import torch

import torchkmu
from tests.oracle import check, randn
from torchkmu._entry import job, memory

B, N, K = 11, 6000, 40
X = randn(B, N, 2) * torch.logspace(-1, 1, B)[:, None, None] + 50 * randn(B, 1, 1)
# It holds a search of four problems.
LIMIT = 9 << 20


def fit(batch=X, **options):
    return torchkmu.fit(batch, K, **{"effort": "fast", "seed": 0, "memory_limit": LIMIT} | options)


@pytest.fixture
def sizes():
    """A function that tells how many problems each search so far has had."""
    with mock.patch.object(job, "_solve", wraps=job._solve) as solve:
        yield lambda: [call.args[1].problems for call in solve.call_args_list]


def test_a_batch_in_waves_ends_as_low_as_with_memory_for_all(device, sizes):
    check(result := fit(X.to(device)), X)
    whole = fit(X.to(device), memory_limit=None)
    assert sizes() == [3, 4, 4, B]
    assert float((result.sse / whole.sse).mean()) == pytest.approx(1, abs=0.01)
    assert result.centers.device == result.labels.device == whole.labels.device
    assert not any(t.is_inference() for t in (result.centers, result.labels, result.counts))


def test_each_problem_keeps_its_own_weights_centers_and_history():
    weights, init = randn(B, N, seed=1).abs() * (torch.arange(N) >= 99), fit().centers
    check(result := fit(weights=weights, init=init), X, weights)
    stayed = (result.centers - init).norm(dim=2).median(1).values / X.std(1)[:, 0]
    assert (stayed < 0.2).all()
    last = torch.tensor([history[-1].sse for history in result.history])
    assert torch.allclose(last, result.sse.float(), rtol=0.1)


def test_copies_of_a_problem_get_other_seeds_in_each_wave():
    assert len(fit(X[:1].expand(B, -1, -1)).sse.unique()) == B


def test_a_problem_too_large_for_the_memory_gets_all_of_it(sizes):
    batch = randn(3, 40_000, 2)
    check(fit(batch), batch)
    assert sizes() == [1, 1, 1]


def test_there_are_no_waves_if_the_labels_of_one_would_exceed_the_limit(sizes):
    fit(randn(2, 700_000, 1))
    assert sizes() == [2]


def test_the_centers_of_one_problem_are_all_that_the_limit_must_hold(sizes):
    batch = randn(6, 300, 64)
    with pytest.raises(ValueError, match="too small") as refusal:
        torchkmu.fit(batch, 256, memory_limit=1000)
    needed = int(re.search(r"at least (\d+)", str(refusal.value))[1])
    assert needed == 256 * 64 * memory.CENTER_BYTES + 2 * memory.MIN_ROOM
    check(result := torchkmu.fit(batch, 256, effort="fast", memory_limit=needed), batch)
    assert torch.equal(result.predict(batch, memory_limit=needed), result.labels)
    assert sizes() == [3, 3]


def test_the_papers_algorithms_see_all_rows_of_a_large_batch(monkeypatch, sizes):
    monkeypatch.setattr(memory, "DEFAULT_EXTRA", LIMIT)
    result = torchkmu.kmeans(X, 3, seed=0)
    assert len(sizes()) > 1
    for x, centers, labels in zip(X, result.centers, result.labels, strict=True):
        means = torch.stack([x[labels == j].mean(0) for j in range(3)])
        assert torch.allclose(centers, means, atol=1e-4)


def test_a_callback_sees_sound_centers_for_all_problems_and_changes_nothing():
    seen = []
    result = fit(callback=seen.append)
    assert torch.equal(result.centers, fit().centers)
    assert [p.round for p in seen] == list(range(1, 1 + len(seen)))
    assert len(seen) == sum(len(result.history[b]) for b in (0, 3, 7))
    for progress in seen:
        true = torch.cdist(X.double(), progress.centers.double()).amin(2).square().sum(1)
        assert (true <= 1.0001 * progress.sse).all()
        assert (progress.sse < 1.25 * result.sse).all()
    assert torch.equal(seen[-1].centers[:7], result.centers[:7])


def test_a_callback_that_stops_the_first_wave_gets_the_centers_that_it_saw(sizes):
    seen = []
    check(result := fit(callback=lambda progress: seen.append(progress) or True), X)
    assert (sizes(), len(seen)) == ([3, 4, 4, 3], 1)
    assert torch.allclose(result.centers, seen[0].centers)
    assert result.stop_reason == ("callback",) * B
    assert [len(history) for history in result.history] == [1] * 3 + [0] * 8


def test_too_few_distinct_rows_in_a_late_wave_give_one_warning():
    batch = torch.cat([X[:-1], torch.ones(1, N, 2)])
    with pytest.warns(UserWarning, match="only 1 distinct") as caught:
        check(fit(batch), batch)
    assert len(caught) == 1
