from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

import torchkmu
from tests import oracle
from tests.oracle import randn, rows_of
from tests.search.runs import run_on, start, switch_off
from torchkmu._compute.shortlists import Shortlists
from torchkmu._search import loop
from torchkmu._search.jumps import Jumps, jump
from torchkmu._search.regions import _balanced, _connected, rewind_losers
from torchkmu._search.settings import EFFORTS

# Four towns of two rows, each so far from its middle. Parting them gains twice the square of that.
MIDDLES, REACHES = torch.tensor([0.0, 100, 200, 300]), torch.tensor([1.0, 4, 5, 2])
TOWNS = torch.stack([MIDDLES - REACHES, MIDDLES + REACHES], 1).view(-1, 1)


def after_jumps(device, targets, settings=EFFORTS["balanced"]):
    """The first two towns have two centers each. Centers 0 and 2 leave them for the `targets`."""
    X = TOWNS.to(device)
    run = run_on(rows_of(X), 6, settings)
    best = start(run, torch.cat([X[:4], MIDDLES[2:, None].to(device)]))
    sources, targets = (torch.tensor(labels, device=device) for labels in ([0, 2], targets))
    places = torch.cat([X[2 * targets - 4], X[2 * targets - 3]])
    trial = jump(best, run, Jumps(sources, targets, places, np.array([2]), None))
    assert (best.sse(), trial.sse()) == (50 + 8, 2 + 32)
    rewind_losers(trial, best, sources, run)
    assert best.sse() == 50 + 8
    return trial


@pytest.mark.parametrize("targets", [[4, 5], [5, 4]])
def test_the_cheapest_departure_and_the_best_arrival_are_kept_however_paired(device, targets):
    trial = after_jumps(device, targets)
    assert trial.centers.flatten().tolist() == [195, 0, 96, 104, 205, 300]
    assert trial.near.labels.tolist() == [1, 1, 2, 3, 0, 4, 5, 5]
    assert trial.sse() == 2 + 8


def test_the_papers_rounds_are_judged_whole(device):
    assert after_jumps(device, [4, 5], replace(EFFORTS["balanced"], regions=False)).sse() == 2 + 32


@pytest.mark.parametrize("variant", ["plain", "weighted", "cosine", "shortlists", "like a gpu"])
def test_what_is_kept_is_a_true_partition_below_both(request, monkeypatch, variant):
    X = randn(6000, 3 if variant == "cosine" else 2)
    options = {
        "weighted": {"weights": randn(6000, seed=1).clamp(min=-1) + 1},
        "cosine": {"metric": "cosine"},
    }.get(variant, {})
    if variant == "like a gpu":
        request.getfixturevalue("like_a_gpu")
    if variant == "shortlists":
        monkeypatch.setattr(Shortlists, "pay", lambda *_: True)
        monkeypatch.setattr(Shortlists, "are_matched", lambda *_: False)
    gains = []

    def checked(trial, best, sources, run):
        whole = trial.sse()
        rewind_losers(trial, best, sources, run)
        if trial.sse() == whole:
            return
        gains.append(min(whole, best.sse()) - trial.sse())
        rows, labels = run.rows, trial.near.labels
        errors = rows.distances(rows.index, trial.centers, labels).double() * rows.weights
        assert trial.sse() == pytest.approx(float(errors.sum()), rel=1e-5)
        assert (
            trial.clusters.count.tolist() == labels[rows.weights > 0].bincount(None, 300).tolist()
        )
        assert (trial.near.runners != labels).all()
        if variant == "shortlists":
            assert (trial.shortlists.table[:, :2] == labels[:, None]).any(1).all()

    monkeypatch.setattr(loop, "rewind_losers", checked)
    oracle.check(torchkmu.fit(X, 300, seed=0, **options), X, options.get("weights"))
    assert len(gains) > 2
    assert min(gains) > 0


@given(st.lists(st.tuples(st.integers(0, 29), st.integers(0, 29)), max_size=40))
def test_regions_are_the_connected_components(pairs):
    links = np.array(pairs, int).reshape(-1, 2).T
    graph = coo_matrix((np.ones(len(pairs)), tuple(links)), (30, 30))
    theirs = connected_components(graph, directed=False)[1]
    assert _connected(links, 30).tolist() == (theirs[:, None] == theirs).argmax(1).tolist()


def regions(reach):
    """Gains, and surpluses that add up to none."""
    some = st.lists(st.tuples(st.integers(-9, 9), st.integers(-reach, reach)), max_size=4)
    return some.map(lambda r: np.array([*r, (1, 0), *((3 - g, -s) for g, s in r[::-1])]).T)


@given(regions(4))
def test_as_many_centers_arrive_as_leave(table):
    gains, surplus = table
    assert surplus[_balanced(gains, surplus)].sum() == 0


@given(regions(1))
def test_no_other_choice_gains_more_where_regions_differ_by_one_center(table):
    gains, surplus = table
    choices = np.array(list(product([0, 1], repeat=len(gains))))
    assert gains[_balanced(gains, surplus)].sum() == (choices @ gains)[choices @ surplus == 0].max()


def test_in_few_dimensions_the_best_effort_ends_lower_for_it(monkeypatch):
    X = randn(4000, 2)

    def error():
        return sum(torchkmu.fit(X, 300, effort="best", seed=seed).sse for seed in range(3))

    ours = error()
    switch_off(monkeypatch, "regions", "best")
    assert ours < 0.997 * error()
