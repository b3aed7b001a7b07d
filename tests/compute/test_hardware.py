import pytest
import torch

import torchkmu
from tests.oracle import randn
from torchkmu._compute import hardware


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tables_in_blocks_of_their_own_give_the_same_fit(dtype, monkeypatch):
    X = randn(2000, 5).to(dtype)
    usual = torchkmu.fit(X, 20, seed=0)
    monkeypatch.setattr(hardware, "LARGE_TABLE_BYTES", 0)
    assert torch.equal(torchkmu.fit(X, 20, seed=0).centers, usual.centers)
