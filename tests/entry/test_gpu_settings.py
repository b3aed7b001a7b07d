"""What a CPU can check of the GPU path: its settings, run on CPU tensors."""

from collections import Counter
from dataclasses import replace
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchkmu
from tests.oracle import (
    blobs,
    check,
    every_method,
    hub,
    randn,
    rows_of,
    same_partition,
    with_spare_centers,
)
from tests.search.runs import run_on, start
from torchkmu._compute.hardware import Hardware
from torchkmu._compute.nearest import Nearest
from torchkmu._compute.weights import Weights
from torchkmu._search.lloyd import settle
from torchkmu._search.seeding import seed
from torchkmu._search.settings import EFFORTS

READS = {"nonzero", "_local_scalar_dense", "bincount", "masked_select", "read"}
FREE = {"empty", "empty_like", "new_empty", "_unsafe_view"}


class Tally(TorchDispatchMode):
    """Counts what a GPU would launch, and what would make the host wait for it."""

    def __init__(self, monkeypatch):
        super().__init__()
        self.counts = Counter()
        for owner, name in ((torch.Tensor, "cpu"), (torch.Tensor, "tolist"), (torch, "from_numpy")):
            monkeypatch.setattr(owner, name, self.reading(getattr(owner, name)))

    def reading(self, function):
        return lambda *args: self.counts.update(["read"]) or function(*args)

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if not operator.is_view and operator.overloadpacket.__name__ not in FREE:
            self.counts[operator.overloadpacket.__name__] += 1
        return operator(*args, **kwargs or {})

    @property
    def reads(self):
        return sum(self.counts[name] for name in READS)


class Kernel:
    """Stands in for the fused back end, whose three launches its own tests count."""

    LAUNCHES = 3

    def __init__(self, backend):
        self.backend, self.grain = backend, backend.grain

    def nearest(self, *args):
        with torch.utils._python_dispatch._disable_current_modes():
            return Nearest(*self.backend.nearest(*args))


@pytest.mark.usefixtures("like_a_gpu")
@pytest.mark.parametrize("n", [1000, 60_000])
def test_a_lloyd_step_costs_one_read_and_a_fixed_few_operations(monkeypatch, n):
    run = run_on(rows_of(randn(n, 8), room=1 << 32), 32, EFFORTS["balanced"])
    partition = start(run)
    run.finder.backends[0] = Kernel(run.finder.backends[0])
    settle(partition, run, 2)  # in which it looks once for a stampede
    with Tally(monkeypatch) as tally:
        assert settle(partition, run, 5) == 5
    assert tally.reads == 5
    assert tally.counts.total() / 5 + Kernel.LAUNCHES <= 45, tally.counts


@pytest.mark.usefixtures("like_a_gpu")
def test_steps_read_the_given_weights_only_once_since_those_may_lie_on_the_host():
    run = run_on(rows_of(randn(1000, 8), randn(1000, seed=1).exp()), 32, EFFORTS["balanced"])
    partition = start(run)
    with mock.patch.object(Weights, "read", autospec=True, side_effect=Weights.read) as read:
        assert settle(partition, run, 5) == 5
    assert read.call_count == 1


@pytest.mark.usefixtures("like_a_gpu")
@pytest.mark.parametrize(("seeding", "most"), [("k-means++", 48), ("greedy-k-means++", 1)])
def test_seeding_does_not_take_a_round_trip_for_each_center(monkeypatch, seeding, most):
    run = run_on(rows_of(randn(4000, 8)), 1024, replace(EFFORTS["fast"], seeding=seeding))
    with Tally(monkeypatch) as tally:
        centers = seed(run)
    assert tally.reads <= most + 1
    assert len(centers.unique(dim=0)) == 1024


@every_method
@pytest.mark.usefixtures("like_a_gpu")
def test_a_fit_is_sound_even_with_wild_rows(method):
    X, truth = blobs(16, 40, d=4)
    X[:3], truth[:3] = torch.tensor([[1e9], [-1e9], [3e9]]), torch.tensor([16, 17, 18])
    check(result := method(X, 19, init="greedy-k-means++", seed=0), X)
    assert same_partition(result.labels, truth)


def test_the_error_is_that_of_the_cpu_path(request):
    X = randn(20_000, 24) * torch.linspace(0.1, 2, 24)
    on_a_cpu = torchkmu.fit(X, 200, seed=0)
    request.getfixturevalue("like_a_gpu")
    assert 0.99 < torchkmu.fit(X, 200, seed=0).sse / on_a_cpu.sse < 1.002


@every_method
@pytest.mark.parametrize("unit", [1e-25, 1, 1e25])
def test_a_device_without_float64_is_served(monkeypatch, method, unit):
    traits = {"gpu": True, "wide": torch.float32, "unordered_adds": False}
    monkeypatch.setattr(Hardware, "of", lambda device: Hardware(device, **traits))
    X, truth = blobs(9, 50)
    result = method((X * unit).double(), 9, init="greedy-k-means++", seed=1)
    check(result, X * unit)
    assert result.centers.dtype == torch.float32
    assert same_partition(result.labels, truth)


@every_method
@pytest.mark.usefixtures("like_a_gpu")
def test_nothing_is_made_on_the_default_device(method):
    X, weights = randn(2, 300, 3), randn(2, 300).abs()
    with torch.device("meta"):
        result = method(X, 6, weights=weights, metric="cosine")
        labels = result.predict(X)
    check(result, X, weights)
    assert torch.equal(labels, result.labels)


@pytest.mark.usefixtures("like_a_gpu")
def test_a_giant_takes_several_jumps_there_too():
    X, centers = with_spare_centers(hub())
    with torch.device("meta"):
        result = torchkmu.fit(X, 64, init=centers, seed=0)
    check(result, X)
    assert (result.history[0].targets == result.history[0].targets[0]).all(1).sum() > 4
