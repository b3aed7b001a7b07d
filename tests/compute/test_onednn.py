"""The shapes that oneDNN is given. The tests of the back ends hold its products to the truth."""

import pytest
import torch

from tests.oracle import randn
from torchkmu._compute import onednn

pytestmark = pytest.mark.skipif(not onednn.has_float_product(), reason="needs oneDNN")


@pytest.mark.parametrize(
    ("n", "d", "padded"), [(3, 100, 128), (1100, 100, 1280), (5, 30_000, 8), (3, 150_000, 3)]
)
def test_rows_are_padded_to_a_few_counts_but_long_ones_not_by_much(n, d, padded):
    x, c = randn(n, d), randn(4, d, seed=1)
    assert len(onednn._padded(x)) == padded
    assert torch.allclose(onednn.float_product(x, c).double(), x.double() @ c.double().T, atol=0.05)
