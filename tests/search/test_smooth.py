from dataclasses import replace

import pytest
import torch
from sklearn.cluster import KMeans

import torchkmu
from tests.oracle import blobs, randn, rows_of
from tests.search.runs import run_on
from torchkmu._search import settings
from torchkmu._search.settings import Settings
from torchkmu._search.start import start


def flat(dimensions, n=8192):
    """A Gaussian of so many dimensions, in 64 columns."""
    return randn(n, dimensions) @ randn(dimensions, 64, seed=1)


def is_smooth(X, k=64, gliding=True):
    run = run_on(rows_of(X), k, Settings(gliding=gliding, first_steps=0))
    start(run, None)
    return run.smooth


@pytest.mark.parametrize(
    ("X", "expected"),
    [
        (randn(8192, 3), True),
        (flat(4), True),
        (1e-12 * flat(4), True),
        (randn(8192, 32), False),
        (flat(4) * randn(8192, 1, seed=2).exp(), False),
        (blobs(64, 128)[0], False),
        (flat(4, n=1536), False),
        (randn(64, 4).repeat(128, 1), False),
    ],
    ids=["3-d", "4-d", "small units", "32-d", "uneven", "groups", "small clusters", "copies"],
)
def test_smooth_rows_fill_a_few_dimensions_evenly(X, expected):
    assert is_smooth(X) is expected
    assert not is_smooth(X, gliding=False)


@pytest.mark.parametrize("smooth", range(4))
def test_a_batch_is_smooth_if_most_problems_are_whatever_their_units(smooth):
    problems = [flat(4 if b < smooth else 32) * 100**b for b in range(3)]
    assert is_smooth(torch.stack(problems)) is (smooth > 1)


def test_rows_are_not_measured_on_a_gpu(like_a_gpu):
    assert not is_smooth(flat(4))


def test_a_fast_fit_of_smooth_rows_ends_below_25_steps_from_random_seeds(monkeypatch):
    X, seeds = flat(4, n=16_384), range(6)

    def total():
        return sum(float(torchkmu.fit(X, 64, effort="fast", seed=seed).sse) for seed in seeds)

    lloyds = (KMeans(64, init="random", n_init=1, max_iter=25, random_state=s) for s in seeds)
    theirs, ours = sum(lloyd.fit(X.numpy()).inertia_ for lloyd in lloyds), total()
    monkeypatch.setitem(settings.EFFORTS, "fast", replace(settings.EFFORTS["fast"], gliding=False))
    assert ours < min(theirs, 0.995 * total())


def test_fast_fits_in_the_plane_end_below_25_steps_from_random_seeds():
    batch = randn(24, 4096, 2)
    lloyd = KMeans(16, init="random", n_init=1, max_iter=25, random_state=0)
    theirs = sum(lloyd.fit(x.numpy()).inertia_ for x in batch)
    assert torchkmu.fit(batch, 16, effort="fast", seed=0).sse.sum() < 0.997 * theirs
