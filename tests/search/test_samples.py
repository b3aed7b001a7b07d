import math

import pytest
import torch

from tests.oracle import randn, rows_of
from torchkmu._compute.draw import Chance
from torchkmu._search.samples import largest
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
