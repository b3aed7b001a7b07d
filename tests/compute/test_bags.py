from dataclasses import replace

import pytest
import torch

import torchkmu
from tests.oracle import check, randn, rows_of
from torchkmu._compute.bags import Bags, packed
from torchkmu._search.settings import EFFORTS

X = randn(3000, 40)
HALF = replace(rows_of(X), data=X.half())
UNPACKED = {
    "half": HALF,
    "unit rows": replace(HALF, spherical=True),
    "some unit rows": replace(HALF, spherical=True).subset(HALF.span(1, 3000, 3), X[:1000, 0] ** 0),
    "strided": rows_of(X[::2]),
    "wide integers": replace(rows_of(X.double()), data=(8 * X).long()),
    "a batch": replace(rows_of(X.view(2, -1, 40)), data=X.bfloat16()),
}
LEFT = {
    "packed": rows_of(X),
    "no room": replace(HALF, room=X.nbytes),
    "few columns": rows_of(X[:, :8]),
    "other units": replace(HALF, gain=2.0),
}


@pytest.mark.parametrize("rows", UNPACKED.values(), ids=UNPACKED)
def test_packed_rows_are_the_same_rows_within_reach_of_bags(rows):
    copy, errors = packed(rows), torch.full((len(rows),), 40.0)
    assert torch.equal(copy.read(copy.index), rows.read(rows.index))
    assert copy.room == rows.room - copy.data.nbytes
    assert Bags.of(rows, errors) is None
    assert Bags.of(copy, errors)


@pytest.mark.parametrize("rows", LEFT.values(), ids=LEFT)
def test_no_copy_is_made_that_would_not_fit_or_serve(rows):
    assert packed(rows) is rows


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.int8])
def test_a_narrow_type_is_fitted_as_its_values_in_float32_are(dtype):
    narrow = (8 * X).to(dtype)
    mine, theirs = (torchkmu.fit(rows, 20, seed=0) for rows in (narrow, narrow.float()))
    assert torch.equal(mine.centers, theirs.centers)


def test_the_sample_of_a_narrow_type_is_summed_in_bags_too(monkeypatch):
    narrow, sizes, sums = randn(70_000, 40).half(), set(), Bags.sums
    monkeypatch.setattr(Bags, "sums", lambda b, *a: sizes.add(len(b.rows.data)) or sums(b, *a))
    check(torchkmu.fit(narrow, 20, effort="fast", seed=0), narrow)
    assert sizes == {EFFORTS["fast"].fewest_rows}
