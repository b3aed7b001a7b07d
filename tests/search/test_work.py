import pytest

from tests.oracle import randn, rows_of
from torchkmu._search.settings import EFFORTS
from torchkmu._search.work import budget_work

ROWS = rows_of(randn(10_000, 50))


@pytest.mark.parametrize("k", [2, 100, 2000, 5000, 10_000])
def test_a_greater_effort_allows_much_more_work_however_small_the_clusters(k):
    fast, balanced, best = (budget_work(ROWS, k, effort) for effort in EFFORTS.values())
    assert 1.8 * fast < balanced < best / 1.8
