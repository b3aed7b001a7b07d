from dataclasses import replace

import pytest

import torchkmu
from tests import oracle


@pytest.mark.parametrize("shift", [0, 1e7], ids=["near zero", "far out"])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_the_closest_wrong_label_is_caught(batch, shift):
    X = oracle.randn(*batch, 2000, 3).double() + shift
    oracle.check(result := torchkmu.fit(X, 30, effort="fast", seed=0), X)
    values, labels = oracle.distances(X, result.centers).flatten(0, -2).topk(2, largest=False)
    row, wrong = values.diff().argmin(), result.labels.clone()
    wrong.view(-1)[row] = labels[row, 1]
    with pytest.raises(AssertionError, match="wrong label"):
        oracle.check(replace(result, labels=wrong), X)
