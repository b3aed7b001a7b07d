import numpy as np
import pandas as pd
import pytest
import torch

from torchkmu import fit, fit_product, fit_residual

X = torch.randn(400, 8, generator=torch.Generator().manual_seed(0))
both = pytest.mark.parametrize(
    "fit_quantizer",
    [
        lambda X, k, **options: fit_residual(X, k, stages=2, effort="fast", seed=0, **options),
        lambda X, k, **options: fit_product(X, k, groups=2, effort="fast", seed=0, **options),
    ],
    ids=["residual", "product"],
)


def test_two_residual_stages_hold_a_coarse_and_a_fine_offset(device):
    rows = torch.tensor([[-1.0], [1.0], [99.0], [101.0]], device=device)
    quantizer = fit_residual(rows, 2, stages=2, seed=0)
    codes = quantizer.encode(rows)
    assert quantizer.decode(codes[:, :1]).flatten().tolist() == pytest.approx([0, 0, 100, 100])
    torch.testing.assert_close(quantizer.decode(codes), rows)


def test_a_product_of_small_codebooks_holds_a_whole_grid(device):
    left, right = torch.tensor([[0.0, 1], [2, 3]]), torch.tensor([[10.0, 20], [30, 50]])
    rows = torch.stack([torch.cat([a, b]) for a in left for b in right]).to(device)
    quantizer = fit_product(rows, 2, groups=2, seed=0)
    torch.testing.assert_close(quantizer.centers.sort(1).values.cpu(), torch.stack([left, right]))
    torch.testing.assert_close(quantizer.decode(quantizer.encode(rows)), rows)


def test_each_residual_stage_lowers_the_error_from_that_of_fit():
    quantizer = fit_residual(X, 8, seed=0)
    codes = quantizer.encode(X)
    errors = [(quantizer.decode(codes[:, :s]) - X).square().sum().item() for s in (1, 2, 3, 4)]
    assert errors[0] == pytest.approx(fit(X, 8, seed=0).sse.item(), rel=1e-5)
    assert all(np.diff(errors) < -0.1 * errors[-1])


@both
@pytest.mark.parametrize("lead", [(), (0,), (1,), (3, 5)])
def test_leading_axes_and_the_device_are_kept(fit_quantizer, lead, device):
    quantizer = fit_quantizer(X, 4).to(device)
    count = int(np.prod(lead))
    codes = quantizer.encode(X[:count].view(*lead, 8).to(device))
    assert (codes.shape, codes.dtype, codes.device) == ((*lead, 2), torch.int64, device)
    assert torch.equal(codes.reshape(-1, 2).cpu(), quantizer.encode(X)[:count])
    assert quantizer.decode(codes).shape == (*lead, 8)


@both
@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X.half(),
        lambda X: X.clone().requires_grad_(),
        lambda X: X.T.contiguous().T,
        lambda X: X.numpy(),
        lambda X: pd.DataFrame(X.numpy()),
    ],
    ids=["half", "graph", "transposed", "array", "frame"],
)
def test_any_form_of_the_rows_gives_one_quantizer(fit_quantizer, convert):
    rows = X.half().float()
    given = convert(rows)
    expected, found = fit_quantizer(rows, 4), fit_quantizer(given, 4)
    torch.testing.assert_close(found.centers, expected.centers)
    assert not found.centers.requires_grad
    assert torch.equal(found.encode(given), expected.encode(rows))
    assert torch.equal(rows, X.half().float())


@both
def test_rows_of_zero_weight_attract_no_center(fit_quantizer):
    rows = torch.cat([X, torch.full((1, 8), 1000.0)])
    assert fit_quantizer(rows, 4, weights=[1] * 400 + [0]).centers.abs().max() < 5


@both
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int32])
def test_codes_may_be_stored_in_narrow_integers(fit_quantizer, dtype):
    quantizer = fit_quantizer(X, 4)
    codes = quantizer.encode(X)
    assert torch.equal(quantizer.decode(codes.numpy().astype(dtype)), quantizer.decode(codes))


@both
@pytest.mark.parametrize(
    ("method", "argument", "words"),
    [
        ("encode", X[:, :4], "8 columns"),
        ("encode", X / 0, "inf"),
        ("decode", [[0, 4]], "from 0 to 3"),
        ("decode", [[-1, 0]], "from 0 to 3"),
        ("decode", [[0, 0, 0]], "last axis"),
        ("decode", [[0.0, 1.0]], "integers"),
    ],
)
def test_bad_rows_and_codes_are_refused(fit_quantizer, method, argument, words):
    with pytest.raises((TypeError, ValueError), match=words):
        getattr(fit_quantizer(X, 4), method)(argument)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fit_product(X, 4, groups=3), "groups=3 does not divide the 8 columns"),
        (lambda: fit_product(X, 4, groups=0), "groups"),
        (lambda: fit_product(X, 4, weights=[1, 2]), r"\(400,\)"),
        (lambda: fit_residual(X, 4, stages=1.5), "stages"),
        (lambda: fit_residual(X[None], 4), r"\(n, d\)"),
        (lambda: fit_residual(X, 500), "500"),
        (lambda: fit_product(X.index_fill(0, torch.tensor(7), torch.nan), 4), "NaN in row 7,"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
