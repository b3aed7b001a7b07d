import numpy as np
import pytest
import torch

from tests.oracle import randn
from torchkmu._compute.hardware import Hardware
from torchkmu._compute.sums import add_by_label


def fixed_point_sums(labels, values):
    hardware = Hardware(values.device, gpu=True, wide=torch.float64, unordered_adds=True)
    return add_by_label(torch.zeros(7, 3, dtype=torch.float64), labels, values, hardware)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(50, 5), (3000,), (3000, 1), (3000, 15), (3000, 16), (9000, 5)])
def test_a_cpu_adds_rows_in_their_order_whatever_their_shape(shape, dtype):
    values, labels = randn(*shape), (randn(shape[0], seed=1) * 99).long() % 7
    totals = randn(7, *shape[1:], seed=2).to(dtype)
    wanted = totals.clone().numpy()
    np.add.at(wanted, labels.numpy(), values.to(dtype).numpy())
    assert add_by_label(totals, labels, values, Hardware.of(values.device)) is totals
    assert np.array_equal(totals.numpy(), wanted)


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
