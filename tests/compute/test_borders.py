import pytest
import torch

import torchkmu
from tests.oracle import check, randn, rows_of
from torchkmu._compute.borders import Borders
from torchkmu._compute.nearest import Plain

DTYPES = [torch.float32, torch.float64]


def assert_as_plain(X, centers, device="cpu"):
    """For rows (B, n) and centers (B, k)."""
    rows, centers = rows_of(X[..., None].to(device), room=1 << 16), centers[..., None].to(device)
    true = Plain(rows).nearest(rows.span(0, rows.n), centers, None).labels
    found = Borders.of(rows, centers.flatten(0, 1)).nearest(rows.index)
    assert torch.equal(found, (true + rows.firsts(centers.shape[1])).flatten())


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("problems", "k"), [(1, 1), (1, 2), (1, 300), (3, 1), (3, 17)])
def test_labels_are_those_of_the_plain_back_end(device, dtype, problems, k):
    X, centers = randn(problems, 3000, dtype=dtype), randn(problems, k, seed=1, dtype=dtype)
    assert_as_plain(X, centers, device)


@pytest.mark.parametrize("dtype", DTYPES)
def test_ties_and_equal_centers_go_to_the_lowest_label(dtype):
    centers = randn(50, 12, dtype=dtype).mul(3).round()
    assert_as_plain(torch.arange(-12, 12, 0.5, dtype=dtype).repeat(50, 1), centers)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("around", [1.0, -1.0, 3e9])
def test_centers_that_are_only_a_few_floats_apart(dtype, around):
    ulp = torch.finfo(dtype).eps * around / 2
    centers = around + ulp * randn(50, 8, dtype=dtype).mul(5).round()
    assert_as_plain(around + ulp * torch.arange(-20, 20, dtype=dtype).repeat(50, 1), centers)


def test_rows_at_and_beside_a_rounded_middle():
    centers = randn(200, 2)
    middles = centers.mean(1, keepdim=True)
    beside = [middles.nextafter(centers[:, :1]), middles.nextafter(centers[:, 1:])]
    assert_as_plain(torch.cat([middles, *beside], 1), centers)


def test_fit_and_predict_label_one_column_of_a_wider_array():
    X = randn(2, 5000, 3)[..., :1]
    check(result := torchkmu.fit(X, 20, seed=0), X)
    assert torch.equal(result.predict(X), result.labels)
