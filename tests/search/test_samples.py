import math
from dataclasses import replace

import pytest
import torch
from sklearn.cluster import KMeans

import torchkmu
from tests.oracle import check, randn, rows_of
from torchkmu._compute import onednn
from torchkmu._compute.draw import Chance, sample
from torchkmu._compute.finder import Finder
from torchkmu._compute.rows import Rows
from torchkmu._search.samples import largest, leading_up_to, part_of, unmasked
from torchkmu._search.settings import EFFORTS

EVEN = randn(300_000, 4)
CROWDED = EVEN * randn(300_000, 1, seed=1).mul(3).exp()


@pytest.mark.parametrize(
    ("X", "k", "effort", "size"),
    [
        (EVEN, 512, "fast", 256 * 512),
        (CROWDED, 512, "fast", 128 * 512),
        (torch.stack([CROWDED, EVEN]), 512, "fast", 256 * 512),
        (CROWDED.repeat(1, 9), 512, "fast", 256 * 512),
        (EVEN, 10, "fast", 32_768),
        (CROWDED, 10, "balanced", 65_536),
        (EVEN, 1024, "fast", 300_000),
    ],
    ids=["even", "uneven", "one is even", "many columns", "few centers", "balanced", "all"],
)
def test_how_many_rows_the_last_search_looks_at(X, k, effort, size):
    rows = rows_of(X)
    assert largest(rows, k, EFFORTS[effort], math.inf, Chance(0, rows)).total == size


def sample_sizes(rows, k, effort):
    samples = leading_up_to(Finder(rows, k), k, EFFORTS[effort], Chance(0, rows))
    return [part.total for part in samples]


@pytest.mark.parametrize(
    ("k", "sizes"),
    [
        (300, [4688, 18_750, 75_000, 300_000]),
        (50, [4688, 18_750, 300_000]),
        (5, [4688, 300_000]),
    ],
)
def test_samples_grow_until_one_is_ample(k, sizes):
    rows = rows_of(EVEN)
    assert sample_sizes(rows, k, "balanced") == sizes


def test_only_a_fast_fit_takes_a_sample_of_a_few_rows_a_center_and_never_a_second():
    rows = rows_of(EVEN)
    assert sample_sizes(rows, 10_000, "balanced") == [300_000]
    assert sample_sizes(rows, 10_000, "fast") == [75_000, 300_000]
    assert sample_sizes(rows, 2000, "fast") == [75_000, 300_000]
    assert sample_sizes(rows, 20_000, "fast") == [300_000]


@pytest.mark.skipif(not onednn.has_int8_product(), reason="needs int8 products")
@pytest.mark.parametrize("problems", [1, 2])
@pytest.mark.parametrize("size", [24_000, 12_000], ids=["of all rows", "of a sample"])
def test_a_sample_borrows_the_codes_that_it_would_have_made(monkeypatch, problems, size):
    X = randn(problems, 24_000, 96) + 3
    X[..., 5] *= 40
    rows = rows_of(X)
    goal = sample(rows, size, chance := Chance(0, rows))
    part = part_of(part_of(goal, 9000, chance), 6000, chance)
    whole, borrower, own = (Finder(some, 256) for some in (goal, part, part))
    made = own.backends[0]._kept
    borrower.borrow(whole)
    monkeypatch.delattr(Rows, "views")  # so that it cannot make its own
    assert made.wild.shape == (problems, 6000, 1)
    assert all(map(torch.equal, borrower.backends[0]._kept, made))


@pytest.mark.skipif(not onednn.has_int8_product(), reason="needs int8 products")
@pytest.mark.parametrize("problems", [1, 2])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounded_rows_are_sampled_alike_with_no_pass_to_measure_them(monkeypatch, problems, dtype):
    X = randn(problems, 24_000, 96).to(dtype) + 3
    X[..., 5] *= 40
    X[:, ::1000] *= 30
    rows = replace(rows_of(X), moderate=True)
    true = sample(rows, 6000, Chance(0, rows))
    monkeypatch.delattr(Rows, "lengths")
    part, _ = leading_up_to(Finder(rows, 256), 256, EFFORTS["balanced"], Chance(0, rows))
    assert torch.equal(part.members, true.members)
    assert torch.allclose(part.weights, true.weights)


def test_rows_that_there_is_no_room_to_keep_are_measured_as_they_lie():
    X = randn(24_000, 96)
    rows = rows_of(X, room=1 << 20)
    finder, index = Finder(rows, 256), rows.glance()
    assert torch.allclose(finder.lengths(index), (X[index] - rows.origin).norm(dim=2))
    assert "_kept" not in vars(finder.backends[0])


@pytest.mark.parametrize("seed", range(10))
def test_each_draw_of_a_kind_of_data_gets_the_same_size(seed):
    noise = randn(70_000, 16, seed=seed)
    line, graded = noise[:, :1].div(2**0.5).erf(), noise * noise[:, :1].roll(1).mul(0.8).exp()
    sizes = [
        largest(rows, 256, EFFORTS["fast"], math.inf, Chance(0, rows)).total
        for rows in map(rows_of, (line, graded))
    ]
    assert sizes == [70_000, 128 * 256]


@pytest.mark.parametrize("room", [1 << 26, 1280], ids=["at once", "two at a time"])
def test_each_problem_of_a_batch_leaves_out_as_many_masked_rows(room):
    weights = torch.tensor([[0.0, 1, 0, 2, 0], [3, 0, 4, 5, 0]])
    fewer = unmasked(rows_of(randn(2, 5, 2), weights, room), 2, math.inf)
    assert fewer.members.tolist() == [1, 3, 4, 5, 7, 8]
    assert fewer.weights.tolist() == [1, 2, 0, 3, 4, 5]


@pytest.mark.parametrize(
    ("masked", "k", "capacity"),
    [(5, 2, math.inf), (98, 3, math.inf), (50, 2, 40)],
    ids=["few are masked", "fewer than k are left", "too many are left to hold"],
)
def test_masked_rows_stay_where_leaving_them_out_would_not_serve(masked, k, capacity):
    rows = rows_of(randn(100, 2), (torch.arange(100) >= masked).float())
    assert unmasked(rows, k, capacity) is rows


@pytest.mark.parametrize("effort", ["fast", "balanced"])
@pytest.mark.parametrize(("d", "dtype"), [(6, torch.float32), (64, torch.float16)])
def test_a_fit_with_most_rows_masked_is_that_of_the_others_alone(effort, d, dtype):
    X, kept = randn(20_000, d).to(dtype), torch.arange(20_000) % 10 == 3
    masked = torchkmu.fit(X, 100, weights=kept, effort=effort, seed=0)
    alone = torchkmu.fit(X[kept], 100, weights=kept[kept], effort=effort, seed=0)
    check(masked, X, kept)
    assert torch.equal(masked.centers, alone.centers)


def test_a_fast_fit_of_forty_rows_a_center_ends_below_25_steps_from_random_seeds():
    X, k = randn(80_000, 16), 2048
    lloyd = KMeans(k, init="random", n_init=1, max_iter=25, random_state=0).fit(X.numpy())
    assert torchkmu.fit(X, k, effort="fast", seed=0).sse < lloyd.inertia_
