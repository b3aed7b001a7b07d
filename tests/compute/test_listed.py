import subprocess
import sys
from dataclasses import replace

import pytest
import torch

from tests.oracle import randn, rows_of
from torchkmu._compute import listed, sparse
from torchkmu._compute.bags import Bags
from torchkmu._compute.draw import Chance, sample


@pytest.mark.parametrize("size", [3000, 700], ids=["all rows", "a sample"])
@pytest.mark.parametrize("spherical", [False, True])
@pytest.mark.parametrize("way", [listed.about_origin, listed.about_zero])
def test_listed_distances_are_those_of_direct_differences(way, spherical, size):
    assert sparse.available()
    rows = replace(rows_of(randn(3000, 40) + 0.5, room=1 << 18), spherical=spherical)
    rows, centers = sample(rows, size, Chance(0, rows)), randn(50, 40, seed=1)
    table = randn(size, 50, seed=2).argsort(1)[:, :8].int()
    source = rows if way is listed.about_origin else Bags.of(rows, torch.full((size,), 40.0))
    index = rows.index[5::2]
    _, *pieces = zip(*way(source, index, centers, table), strict=True)
    labels, distances = map(torch.cat, pieces)
    assert torch.equal(labels, table[index])
    true = (rows.read(index)[:, None] - centers[labels]).square().sum(2)
    assert torch.allclose(distances, true, rtol=1e-5)


@pytest.mark.parametrize("checks", [False, True])
def test_sparse_tensors_bring_no_warning_and_leave_the_callers_checks_alone(checks):
    program = f"""
import torch, torchkmu
from torchkmu._compute import sparse
if {checks}:
    torch.sparse.check_sparse_tensor_invariants.enable()
torchkmu.fit(torch.randn(8192, 128), 1024, effort="fast")
assert sparse.available.cache_info().currsize and sparse.available()
assert torch.sparse.check_sparse_tensor_invariants.is_enabled() == {checks}
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
