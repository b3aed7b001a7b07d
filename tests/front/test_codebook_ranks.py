"""Two real processes run every scenario once; the tests read what each rank saw."""

import copy
import sys
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from vector_quantize_pytorch import GroupedResidualVQ, ResidualVQ, VectorQuantize

from torchkmu import init_codebook

SIZES = {"dim": 8, "codebook_size": 16}
QUANTIZERS = {
    "projection": lambda: VectorQuantize(**SIZES, codebook_dim=4, dead_code_threshold_ratio=0.1),
    "learnable": lambda: VectorQuantize(**SIZES, learnable_codebook=True, ema_update=False),
    "heads": lambda: VectorQuantize(**SIZES, heads=2, separate_codebook_per_head=True),
    "shared": lambda: ResidualVQ(**SIZES, num_quantizers=2, shared_codebook=True),
    "grouped": lambda: GroupedResidualVQ(**SIZES, num_quantizers=2, groups=2),
}


class Autoencoder(nn.Module):
    def __init__(self, quantizer):
        super().__init__()
        self.encoder, self.quantizer, self.decoder = nn.Linear(8, 8), quantizer, nn.Linear(8, 8)

    def forward(self, x):
        quantized, _, commitment = self.quantizer(self.encoder(x))
        return (self.decoder(quantized) - x).square().mean() + commitment.sum()


def state_of(module):
    return copy.deepcopy(module.state_dict())


def train(rank, quantizer):
    model = Autoencoder(quantizer)
    wrapped = DistributedDataParallel(model)
    optimizer = torch.optim.SGD(wrapped.parameters(), lr=0.01)
    x = torch.randn(2 + rank, 128, 8) + 3 * rank
    init_codebook(quantizer, model.encoder(x), effort="fast", group=dist.group.WORLD)
    start = state_of(quantizer)
    for _ in range(3):
        optimizer.zero_grad()
        wrapped(x).backward()
        optimizer.step()
    return start, state_of(quantizer)


def fit_points(shard):
    table = nn.Embedding(4, 1)
    init_codebook(DistributedDataParallel(table), shard, group=dist.group.WORLD)
    return sorted(table.weight.flatten().tolist())


def fit_stages(shard):
    rvq = ResidualVQ(**SIZES, num_quantizers=2, shared_codebook=True)
    init_codebook(rvq, shard, effort="fast", group=dist.group.WORLD)
    return state_of(rvq)


def broken_loader():
    yield torch.randn(64, 8)
    raise OSError("the disk is gone")


# What rank 1 does wrong: (what it passes, words that both ranks must read)
FAULTS = {
    "not finite": (lambda: {"X": torch.full((64, 8), torch.nan)}, "NaN"),
    "shape": (lambda: {"X": torch.randn(64, 5)}, "8 features"),
    "loader": (lambda: {"X": broken_loader()}, "the disk is gone"),
    "module": (lambda: {"module": nn.Linear(8, 8)}, "Linear"),
    "size": (lambda: {"module": nn.Embedding(17, 8)}, "differ"),
    "effort": (lambda: {"effort": "utmost"}, "utmost"),
}


def fail(**wrong):
    arguments = {"module": nn.Embedding(16, 8), "X": torch.randn(64, 8), **wrong}
    before = state_of(arguments["module"])
    with pytest.raises((OSError, TypeError, ValueError)) as caught:
        init_codebook(**arguments, group=dist.group.WORLD)
    return str(caught.value), before, state_of(arguments["module"])


def run_rank(rank, folder):
    torch.set_num_threads(1)
    torch.manual_seed(rank)
    dist.init_process_group(
        "gloo", (folder / "store").as_uri(), timedelta(seconds=60), world_size=2, rank=rank
    )
    seen = {name: fail(**(wrong() if rank else {})) for name, (wrong, _) in FAULTS.items()}
    seen["unequal weights"] = fail(module=QUANTIZERS["projection"]())
    seen["too few"] = fail(X=torch.randn(5 + rank, 8))

    points = torch.tensor([[0.0], [2.0], [10.0], [20.0], [30.0]])
    seen["small shards"] = fit_points(points[rank::2])
    seen["no batches"] = fit_points([] if rank == 0 else [points])
    seen["empty stages"] = fit_stages([] if rank == 0 else torch.randn(256, 8))
    if rank == 1:  # a collective here would meet the other rank's next one
        init_codebook(VectorQuantize(**SIZES), torch.randn(64, 8))
    seen |= {name: train(rank, build()) for name, build in QUANTIZERS.items()}
    torch.save(seen, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
        torch.multiprocessing.spawn(run_rank, (folder,), nprocs=2)
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(2)]


@pytest.mark.parametrize("name", [*QUANTIZERS, "empty stages"])
def test_ranks_hold_the_same_bits_before_and_after_training(ranks, name):
    torch.testing.assert_close(ranks[0][name], ranks[1][name], rtol=0, atol=0)


@pytest.mark.parametrize("name", QUANTIZERS)
def test_codes_survive_distributed_training(ranks, name):
    start, end = ranks[0][name]
    for key in (key for key in start if key.endswith("embed")):
        assert (end[key] - start[key]).norm() < 0.3 * start[key].norm()


def test_sizes_are_those_of_one_step_of_all_ranks(ranks):
    start, _ = ranks[0]["heads"]
    assert start["_codebook.cluster_size"].sum(1).tolist() == [5 * 128, 5 * 128]


@pytest.mark.parametrize("name", ["small shards", "no batches"])
def test_codes_come_from_the_rows_of_all_ranks(ranks, name):
    assert ranks[0][name] == ranks[1][name] == pytest.approx([1, 10, 20, 30], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        *((name, words) for name, (_, words) in FAULTS.items()),
        ("unequal weights", "DistributedDataParallel first"),
        ("too few", "X has 11"),
    ],
)
def test_a_fault_raises_on_every_rank_and_changes_nothing(ranks, name, words):
    for message, before, after in (rank[name] for rank in ranks):
        assert words in message
        torch.testing.assert_close(after, before, rtol=0, atol=0)
