import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

import torchkmu
from torchkmu import Result, Round, plot

# Small enough to work out on paper: the errors are 2 and 8, the utilities 200 and 200.
X = torch.tensor([[0.0, -1], [0, 1], [10, -2], [10, 2]])
RESULT = Result(
    centers=torch.tensor([[0.0, 0], [10, 0]]),
    labels=torch.tensor([0, 0, 1, 1]),
    counts=torch.tensor([2, 2]),
    sse=torch.tensor(10.0, dtype=torch.float64),
    initial_sse=torch.tensor(101.0, dtype=torch.float64),
    history=(
        Round(1, 10.0, True, 2, torch.tensor([[5.0, -1.5]]), torch.tensor([[5.0, 1.5]])),
        Round(1, 101.0, False, 2, torch.tensor([[0.0, 0]]), torch.tensor([[10.0, 0]])),
    ),
    stop_reason="retries",
    seed=0,
    metric="euclidean",
)
PICTURES = {
    "clusters": plot.clusters,
    "jumps": plot.jumps,
    "utility": plot.utility,
    "history": lambda result, X, **options: plot.history(result, **options),
}


@pytest.fixture
def ax():
    return Figure(figsize=(3, 3), dpi=40).subplots()


def normal(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def marks(ax, label):
    return next(c for c in ax.collections if c.get_label() == label).get_offsets().tolist()


@pytest.mark.parametrize("name", PICTURES)
def test_a_picture_uses_the_given_axes_or_makes_its_own(ax, name):
    figures = pyplot.get_fignums()
    assert PICTURES[name](RESULT, X, ax=ax) is ax
    assert pyplot.get_fignums() == figures
    own = PICTURES[name](RESULT, X)
    assert own.has_data()
    pyplot.close(own.figure)


@pytest.mark.filterwarnings("ignore:.*distinct")
@pytest.mark.parametrize(
    ("rows", "k", "metric"),
    [
        (normal(50, 1), 4, "euclidean"),
        (normal(50, 7).bfloat16().requires_grad_(), 2, "euclidean"),
        (normal(50, 3), 5, "cosine"),
        (normal(1, 3), 1, "euclidean"),
        (normal(50, 1).repeat(1, 2), 5, "euclidean"),
        (torch.ones(9, 2), 3, "euclidean"),
        (normal(50, 2).double() * 1e-20, 5, "euclidean"),
    ],
    ids=["d=1", "half", "cosine", "one row", "a line", "all equal", "tiny"],
)
def test_awkward_fits_can_be_drawn(device, rows, k, metric):
    rows = rows.to(device)
    result = torchkmu.fit(rows, k, metric=metric, seed=0)
    figure = Figure(dpi=20)
    for draw, ax in zip(PICTURES.values(), figure.subplots(4), strict=True):
        draw(result, rows, ax=ax)
        assert np.isfinite(ax.axis()).all()
    figure.savefig(io.BytesIO())


def test_each_row_lies_in_the_cell_of_its_center_and_has_its_color(ax):
    rows = normal(200, 2).double() + 1e6
    result = torchkmu.fit(rows, 12, seed=0)
    cells, dots, centers = plot.clusters(result, rows, ax=ax).collections
    inside = np.array([cell.contains_points(rows.numpy()) for cell in cells.get_paths()])
    assert inside.T.tolist() == np.eye(12, dtype=bool)[result.labels].tolist()
    assert np.array_equal(dots.get_facecolor()[:, :3], cells.get_facecolor()[result.labels, :3])
    assert centers.get_offsets().tolist() == result.centers.tolist()


def test_a_projection_keeps_the_distances_of_flat_data(ax):
    turn = torch.linalg.qr(normal(6, 2)).Q.T
    plot.clusters(replace(RESULT, centers=RESULT.centers @ turn), X @ turn, ax=ax)
    drawn = torch.tensor(ax.collections[1].get_offsets().tolist())
    torch.testing.assert_close(torch.pdist(drawn), torch.pdist(X))
    assert "6 dimensions" in ax.get_xlabel()


def test_many_rows_are_sampled_without_global_randomness(ax):
    before = np.random.get_state()[1].copy()
    plot.clusters(RESULT, normal(30_000, 2), ax=ax)
    assert len(ax.collections[1].get_offsets()) == 20_000
    assert np.array_equal(np.random.get_state()[1], before)


def test_column_names_stay_text(ax):
    plot.clusters(RESULT, pd.DataFrame(X.numpy(), columns=["$\\nonsense{$", "y"]), ax=ax)
    ax.figure.savefig(io.BytesIO())
    assert ax.get_xlabel() == "$\\nonsense{$"


def test_only_kept_jumps_get_an_arrow(ax):
    (arrow,) = plot.jumps(RESULT, X, ax=ax).patches
    ends = arrow.get_path().vertices
    assert ends[0].tolist() == pytest.approx([5, -1.5], abs=0.3)
    assert ends[:, 1].max() == pytest.approx(1.5, abs=0.3)


def test_history_marks_the_rewound_rounds(ax):
    plot.history(RESULT, ax=ax)
    assert marks(ax, "kept") == [[0, 101], [1, 10]]
    assert marks(ax, "rewound") == [[2, 101]]


@pytest.mark.parametrize(
    ("weights", "expected"), [(None, [[2, 200], [8, 200]]), ([3, 0, 1, 1], [[3, 300], [8, 200]])]
)
def test_utility_shows_what_each_center_is_worth(ax, weights, expected):
    plot.utility(RESULT, X, weights=weights, ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), expected)
    np.testing.assert_allclose(marks(ax, "largest error: center 1"), expected[1:])


@pytest.mark.parametrize("name", PICTURES)
def test_a_batch_is_refused(ax, name):
    with pytest.raises(ValueError, match="one problem, but this result holds 3"):
        PICTURES[name](replace(RESULT, centers=RESULT.centers.expand(3, 2, 2)), X, ax=ax)


@pytest.mark.parametrize("draw", [plot.clusters, plot.jumps, plot.utility])
@pytest.mark.parametrize("rows", [X[:, :1], X[:0], X * torch.nan])
def test_wrong_rows_are_refused_before_a_figure_is_made(draw, rows):
    figures = pyplot.get_fignums()
    with pytest.raises(ValueError, match="Pass the rows that were fitted"):
        draw(RESULT, rows)
    assert pyplot.get_fignums() == figures
