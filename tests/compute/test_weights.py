import pytest
import torch

from tests.oracle import randn
from torchkmu._compute.weights import Weights

TABLE = randn(3, 50).abs()
GIVEN = {
    "packed": TABLE,
    "shared": TABLE[0].expand(3, -1),
    "transposed": TABLE.T.contiguous().T,
    "with gaps": TABLE.repeat(1, 2)[:, ::2],
    "float64": TABLE.double(),
    "float16": TABLE.half(),
    "integers": (9 * TABLE).long(),
    "a mask": TABLE > 0.5,
}


@pytest.mark.parametrize("given", GIVEN.values(), ids=GIVEN)
@pytest.mark.parametrize("problems", [slice(0, 3), slice(1, 3), slice(2, 3)])
def test_weights_are_read_alike_however_they_lie(given, problems):
    mask = randn(3, 50, seed=1) > 0
    weights = Weights(given, unit=4.0).masked(mask).of_problems(problems)
    true = (given.double() * mask / 4)[problems].flatten()
    index = torch.arange(1, len(true), 2).view(5, -1)
    assert weights.read().dtype == torch.promote_types(given.dtype, torch.float32)
    assert torch.equal(weights.read().double(), true)
    assert torch.equal(weights.read(index).double(), true[index])


def test_some_weights_are_a_copy_that_may_be_written_to():
    given = TABLE.clone()
    Weights(given).read(torch.arange(150)).zero_()
    assert torch.equal(given, TABLE)
