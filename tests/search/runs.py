"""The search layer's objects, made by hand."""

import math
import time
from dataclasses import replace

import torchkmu
from torchkmu._compute.draw import Chance
from torchkmu._compute.finder import Finder
from torchkmu._search.budget import Budget
from torchkmu._search.clock import Clock
from torchkmu._search.partition import Partition
from torchkmu._search.run import Run
from torchkmu._search.settings import EFFORTS


def clock_of(rows, k):
    return Clock(rows, k, time.perf_counter(), None)


def run_on(rows, k, settings, seed=0):
    budget = Budget(math.inf, clock_of(rows, k), lambda share: None)
    finder = Finder(rows, k, narrow=settings.narrow)
    return Run(rows, k, settings, finder, Chance(seed, rows), budget)


def start(run, centers=None):
    """From the first k rows, unless centers are given."""
    rows = run.rows
    centers = rows.read(rows.span(0, run.k)).flatten(0, 1) if centers is None else centers
    return Partition.of(rows, centers, run.finder.nearest(rows.index, centers))


def mean_sse(X, k, seeds=5, **options):
    return sum(torchkmu.fit(X, k, seed=seed, **options).sse for seed in range(seeds)) / seeds


def switch_off(monkeypatch, setting, effort="balanced"):
    """For the fits of that effort, until the test ends."""
    monkeypatch.setitem(EFFORTS, effort, replace(EFFORTS[effort], **{setting: False}))
