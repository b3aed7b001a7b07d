"""Calming, where most rows of any error keep moving."""

import math

import pytest
import torch

from tests.oracle import randn, rows_of
from tests.search.runs import mean_sse, run_on, start
from torchkmu._search import stampede
from torchkmu._search.settings import EFFORTS

N = 1000


def calmed(errors, movers, *, first=False):
    """The run after a step that has moved the first rows of every problem."""
    rows = rows_of(randn(*errors.shape, 2))
    partition = start(run := run_on(rows, 4, EFFORTS["balanced"]))
    partition.near.first.copy_(errors.flatten())
    run.moved, index = int(not first), rows.span(0, movers).flatten()
    stampede.calm(partition, run, index, len(index))
    return run


def errors_of(count, others):
    return torch.where(torch.arange(N) < count, 1.0, others)


@pytest.mark.parametrize(
    ("errors", "movers", "vigor"),
    [
        (torch.ones(N), 700, 0.5),
        (torch.ones(N), 500, 1),
        (errors_of(400, 1e-3), 280, 0.5),
        (errors_of(400, 1e-3), 200, 1),
        (errors_of(1, 1e-3), 200, 1),
        (torch.zeros(N), 500, 1),
        (errors_of(1, 1e-20).flip(0), 700, 0.5),
        (torch.stack([errors_of(400, 0.0), torch.ones(N) / 1e6]), 280, 1),
    ],
    ids=["most", "half", "most left", "half left", "far row", "no error", "wild row", "batch"],
)
def test_rows_count_by_their_error(errors, movers, vigor):
    assert calmed(errors, movers).vigor == vigor


def test_a_first_step_is_no_stampede():
    assert calmed(torch.ones(N), 900, first=True).vigor == 1


def test_the_next_look_is_due_a_little_before_a_stampede():
    assert calmed(errors_of(400, 0.0), 120).alarm == pytest.approx(0.85 * 0.6 * 0.4)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_noise_beside_some_padding_ends_clearly_lower_for_it(monkeypatch, metric):
    X = randn(2048, 256)
    X = torch.cat([X, X[0] + 1e-3 * randn(1600, 256, seed=1)])
    lower = mean_sse(X, 64, 2, metric=metric)
    monkeypatch.setattr(stampede, "STAMPEDE", math.inf)
    assert lower < 0.99 * mean_sse(X, 64, 2, metric=metric)
