"""Rows that come at unit length are not scaled, and all others are."""

import pytest
import torch
from torch.nn.functional import normalize

import torchkmu
from tests.oracle import check, randn
from torchkmu._compute.rows import Rows
from torchkmu._entry import survey

UNIT = normalize(randn(3000, 768) * torch.arange(1, 769) ** -0.7)


def with_last_row(factor):
    return torch.cat([UNIT[:-1], factor * UNIT[-1:]])


# The data, and whether it has to be scaled.
KINDS = {
    "unit": (UNIT, False),
    "a batch": (UNIT.view(2, 1500, -1), False),
    "float64": (normalize(UNIT.double()), False),
    "only as float32": (UNIT.double(), True),
    "float16": (UNIT.half(), True),
    "one a little longer": (with_last_row(1.00001), True),
    "one zero": (with_last_row(0), True),
}


@pytest.mark.parametrize(("X", "scaled"), KINDS.values(), ids=KINDS)
def test_rows_are_scaled_unless_all_have_length_one(monkeypatch, device, X, scaled):
    seen, rescaled = set(), Rows.rescaled.fget
    monkeypatch.setattr(Rows, "rescaled", property(lambda r: seen.add(s := rescaled(r)) or s))
    X = X.to(device, copy=True)
    before = X.clone()
    check(result := torchkmu.fit(X, 8, metric="cosine", effort="fast", seed=0), X)
    assert torch.equal(result.predict(X), result.labels)
    assert torch.equal(X, before)
    assert (True in seen) == scaled


def test_unit_rows_get_the_fit_that_longer_ones_do():
    unit, longer = (torchkmu.kmeans(X, 4, metric="cosine", init=X[:4]) for X in (UNIT, 3 * UNIT))
    assert float(unit.sse) == pytest.approx(float(longer.sse), rel=1e-4)
    assert torch.equal(longer.predict(UNIT), longer.labels)


@pytest.mark.parametrize("dtype", [torch.float32, torch.int8, torch.bool])
def test_a_row_is_masked_only_if_all_its_columns_are_zero(monkeypatch, dtype):
    monkeypatch.setattr(survey, "CPU_CHUNK", 4)
    X = torch.tensor([[1, 0], [1, 1], [0, 1], [0, 0], [0, -128]]).to(dtype)
    assert survey.survey(X, mask_zero_rows=True).weights.read().tolist() == [1, 1, 1, 0, 1]
