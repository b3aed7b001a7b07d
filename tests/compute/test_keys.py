import pytest
import torch

from torchkmu._compute import keys


def table(k, dtype):
    values = torch.randint(1 << 16, (2, 500, k), generator=torch.Generator().manual_seed(k))
    return (values * (keys.low_bits(k) + 1) + torch.arange(k)).to(dtype)


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64])
@pytest.mark.parametrize("k", [8, 255, 256, 383, 1024])
def test_the_least_keys(k, dtype):
    true = table(k, dtype).sort(2).values[..., :8]
    assert torch.equal(keys.least(table(k, dtype), 8).movedim(0, 2), true)

    rough = keys.roughly_least(table(k, dtype), 8).movedim(0, 2)
    assert torch.equal(rough[..., 0], true[..., 0])
    assert (rough.diff(dim=2) > 0).all()
    assert torch.equal(table(k, dtype).gather(2, (rough & keys.low_bits(k)).long()), rough)
    assert (rough[..., None] == true[..., None, :]).any(3).float().mean() > 0.96


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64])
@pytest.mark.parametrize("k", [2, 7, keys.FEW_COLUMNS, keys.FEW_COLUMNS + 1])
def test_the_least_two_of_keys_from_the_whole_range(k, dtype):
    """A distance that has rounded to below zero gives a key near the least integer."""
    bits = torch.iinfo(dtype).bits
    wide = (table(k, dtype) >> (k - 1).bit_length() << (bits - 16)) | torch.arange(k, dtype=dtype)
    assert wide.min() < -(2 ** (bits - 2))
    assert wide.max() > 2 ** (bits - 2)
    assert torch.equal(keys.least(wide.clone(), 2).movedim(0, 2), wide.sort(2).values[..., :2])
