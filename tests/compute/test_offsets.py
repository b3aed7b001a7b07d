from dataclasses import replace

import pytest
import torch

from tests.oracle import randn, rows_of
from torchkmu._compute.bags import Bags
from torchkmu._compute.draw import Chance, sample
from torchkmu._compute.offsets import BaggedOffsets, Offsets

M, D = 7, 40


@pytest.mark.parametrize("size", [3000, 700], ids=["all rows", "a sample"])
@pytest.mark.parametrize("spherical", [False, True])
@pytest.mark.parametrize("way", ["one tile", "many tiles", "bags"])
def test_the_sums_are_those_of_direct_differences(way, spherical, size):
    room = 1 << 16 if way == "many tiles" else 1 << 26
    rows = replace(rows_of(randn(3000, D) + 0.5, room=room), spherical=spherical)
    rows = sample(rows, size, Chance(0, rows))
    index, centers, axes = rows.index[5::2], 0.1 * randn(M, D, seed=1), randn(M, D, seed=2)
    owners, weights = index % (M - 1), randn(len(index), seed=3).abs()  # the last has no rows
    bags = Bags.of(rows, torch.full((size,), 40.0)) if way == "bags" else None
    offsets = Offsets(rows, index, weights, centers, owners).quickest(bags)
    assert isinstance(offsets, BaggedOffsets) == (way == "bags")

    x = rows.read(index) - centers[owners]
    along = (x * axes[owners]).sum(1)
    members = torch.nn.functional.one_hot(owners, M).T * weights
    sides = torch.nn.functional.one_hot(2 * owners + (along > 0), 2 * M).T * weights
    found = [offsets.pull(axes), *offsets.sides(axes)]
    for mine, true in zip(found, [members * along @ x, sides @ x, sides.sum(1)], strict=True):
        assert torch.allclose(mine, true, atol=1e-5 * float(true.abs().max()))
