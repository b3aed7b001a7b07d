import sys

import numpy as np
import pytest
import torch

from tests.oracle import randn
from torchkmu._compute import sparse

FACTORS, STARTS = torch.tensor([1, -2, 3, 0.5]).double(), torch.tensor([0, 3, 3])
BAGS = torch.tensor([[1, 1, 1, 0], [0, 0, 0, 0], [0, 0, 0, 1]])


@pytest.mark.parametrize("missing", [False, True])
def test_sums_in_float64_with_and_without_sparse_matrices(monkeypatch, missing):
    if missing:
        monkeypatch.delattr(torch, "sparse_csr_tensor")
        monkeypatch.setattr(sparse, "available", sparse.available.__wrapped__)
    assert sparse.available() != missing
    table, index = randn(9, 40).double() / 3, torch.tensor([8, 0, 5, 5])
    sums = sparse.summed(table, index, FACTORS, STARTS)
    assert torch.allclose(sums, BAGS * FACTORS @ table[index], rtol=0, atol=1e-14)


@pytest.mark.skipif(sys.platform != "linux", reason="the file must take no room for its zeros")
def test_rows_beyond_a_32_bit_offset(tmp_path):
    n, d = 2**21 + 9, 2**10
    table = torch.from_numpy(np.memmap(tmp_path / "rows", np.float64, "w+", shape=(n, d)))
    (tmp_path / "rows").unlink()
    index, rows = torch.tensor([0, 7, n - 2, n - 1]), randn(4, d).double()
    table[index] = rows
    assert sparse.available()
    assert torch.allclose(sparse.summed(table, index, FACTORS, STARTS), BAGS * FACTORS @ rows)
    products = sparse.dots(table, index, rows, torch.zeros(4, 1, dtype=torch.int32))
    assert torch.allclose(products, rows @ rows[:1].T)
