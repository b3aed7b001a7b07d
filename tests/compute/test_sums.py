import torch

from tests.oracle import randn
from torchkmu._compute.hardware import Hardware
from torchkmu._compute.sums import add_by_label


def fixed_point_sums(labels, values):
    hardware = Hardware(values.device, gpu=True, wide=torch.float64, unordered_adds=True)
    return add_by_label(torch.zeros(7, 3, dtype=torch.float64), labels, values, hardware)


def test_fixed_point_sums_are_as_good_as_float64_and_ignore_order():
    values, labels = randn(5000, 3) * torch.tensor([1e-20, 1, 1e20]), torch.arange(5000) % 7
    order = randn(5000).argsort()
    sums = fixed_point_sums(labels, values)
    assert torch.equal(sums, fixed_point_sums(labels[order], values[order]))
    true = torch.zeros_like(sums).index_add_(0, labels, values.double())
    assert torch.allclose(sums, true, rtol=1e-9, atol=0)


def test_fixed_point_sums_do_not_overflow_or_divide_by_zero():
    values = torch.tensor([3e38, -3e38, 0.0]).repeat(4095, 1)
    sums = fixed_point_sums(torch.zeros(4095, dtype=torch.int64), values)
    assert torch.allclose(sums[0], 4095 * values[0].double())
