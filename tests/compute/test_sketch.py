import pytest
import torch

import torchkmu
from tests import oracle
from tests.oracle import randn, rows_of
from tests.search.runs import run_on
from torchkmu._compute.draw import Chance
from torchkmu._compute.sketch import Sketch
from torchkmu._search import start
from torchkmu._search.settings import EFFORTS

KINDS = {
    "dense": randn(2, 200, 300),
    "far from zero": randn(2, 200, 300) + 1e6,
    "one-hot": torch.eye(400).view(2, 200, 400),
    "alike columns": randn(2, 200, 20).repeat(1, 1, 15),
}


@pytest.mark.parametrize("X", KINDS.values(), ids=KINDS)
def test_distances_are_kept_to_about_a_quarter(device, X):
    rows = rows_of(X.to(device), room=1 << 18)
    sketch = Sketch(rows, Chance(0, rows))
    short = sketch.rows.read(rows.span(0, 200))
    ratios = oracle.distances(short[:, :100], short[:, 100:]) / oracle.distances(*X.split(100, 1))
    assert ratios.mean() == pytest.approx(1, abs=0.1)
    assert ratios.std() < 0.3
    assert torch.allclose(sketch(rows.read(rows.span(5, 9))), short[:, 5:9], atol=1e-4)


def test_seeds_are_distinct_rows_and_find_far_clusters(device):
    X, truth = oracle.blobs(150, 10, d=128, apart=1e4)
    centers = start._drawn(run_on(rows_of(X.to(device)), 150, EFFORTS["fast"]))
    gaps, which = oracle.distances(centers, X).min(1)
    assert (gaps == 0).all()
    assert len(truth[which].unique()) == 150


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_with_fewer_distinct_rows_than_centers_each_gets_one(dtype):
    X = randn(130, 128, dtype=dtype).repeat(9, 1)
    with pytest.warns(UserWarning, match="only 130 distinct rows"):
        assert torchkmu.fit(X, 140, seed=0).sse == 0
