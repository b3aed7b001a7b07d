import pytest
import torch

from tests.oracle import randn, rows_of
from torchkmu._compute.line import Line


def line_of(X, weights=None):
    rows = rows_of(X, weights)
    return Line.of(rows, rows.span(0, rows.n))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_stretches_have_the_means_and_errors_of_their_rows(device, dtype, weighted):
    X = 1e4 + randn(2, 50, 1, dtype=dtype)
    weights = randn(2, 50, seed=1, dtype=dtype).exp() ** weighted
    line = line_of(X.to(device), weights.to(device) if weighted else None)
    cuts = torch.tensor([[0, 1, 30, 50], [0, 20, 49, 50]], device=device)
    for b, sizes in enumerate(cuts.diff().tolist()):
        x, order = X[b, :, 0].double().sort()
        parts = list(zip(x.split(sizes), weights[b, order].double().split(sizes), strict=True))
        means = [float(w @ x / w.sum()) for x, w in parts]
        errors = [w @ (x - mean) ** 2 for (x, w), mean in zip(parts, means, strict=True)]
        assert line.centers(cuts)[b].tolist() == pytest.approx(means, abs=1e-9)
        assert float(line.sse(cuts)[b]) == pytest.approx(float(sum(errors)), rel=1e-9)


def test_an_empty_stretch_gains_nothing_and_has_its_center_on_a_row():
    line, cuts = line_of(torch.tensor([[5.0], [1.0], [3.0]])), torch.tensor([[0, 0, 2, 2, 3, 3]])
    assert line.centers(cuts).tolist() == [[1, 2, 3, 5, 5]]
    assert line.sse(cuts).tolist() == pytest.approx([2])


def test_a_masked_row_blurs_nothing():
    X, weights = torch.tensor([[0.0], [1e30], [1.0], [-1e30]]), torch.tensor([1.0, 0, 1, 0])
    assert 0 < line_of(X, weights).blur(torch.tensor([[0, 4]])) < 1e-15


def test_stretches_of_one_value_each_have_no_blur():
    line = line_of(torch.tensor([[1e30], [1.0], [1.0], [2.0]]).expand(2, 4, 1))
    assert (line.blur(torch.tensor([[0, 2, 3, 4], [0, 1, 3, 4]])) > 0).tolist() == [False, True]


def test_the_rows_and_weights_are_left_as_found():
    X, weights = randn(30, 1, dtype=torch.float64), randn(30, dtype=torch.float64).exp()
    rows, before = rows_of(X), torch.cat([X[:, 0], weights])
    held = rows.weights
    Line.of(rows, rows.span(0, 30))
    line_of(X, weights)
    assert torch.equal(torch.cat([X[:, 0], weights]), before)
    assert (held == 1).all()
