"""Real processes on loopback. One group runs every case, since starting it is the slow part."""

import os
import warnings
from datetime import timedelta
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.multiprocessing as mp

import torchkmu
from tests import oracle
from tests.oracle import groups, hub, randn, with_spare_centers, with_strays
from torchkmu._compute.team import Ranks
from torchkmu._search import solve

RANKS = 3
X = randn(24_000, 6) * torch.linspace(0.3, 2, 6)
SORTED = X[X[:, -1].argsort()]
WIDE = randn(26_000, 8) @ randn(8, 96)
# The last rank has to search more precisely than the others.
TIGHT = WIDE + (torch.arange(26_000) >= 23_000)[:, None] * 1e4 * randn(4, 96).repeat(6500, 1)
FEW = torch.eye(3).repeat(5, 1)
# A sample misses the last two rows.
MISSED = torch.cat([FEW.repeat(20_000, 1), torch.tensor([[0.5], [0.25]]).expand(-1, 3)])
WILD = torch.cat([X[:500], torch.full((1, 6), 1e30)])
RARE = torch.cat([X, X[:30] + 15])
GIANT, SPARE_CENTERS = with_spare_centers(hub())
WEIGHTS = randn(24_000, seed=1).abs() * (torch.arange(24_000) >= 8000)
NOISE = randn(2048, 256)
SKEWED = 1 + 1000.0 * (torch.arange(3000) >= 2950)

# Rows, where they are cut, k, and options.
FITS = {
    "even": (X, [8000, 16_000], 64, {}),
    "sorted and uneven": (SORTED, [10, 20_000], 64, {}),
    "one empty": (X, [0, 5000], 64, {}),
    "all smaller than k": (X[:90], [30, 60], 64, {"init": "greedy-k-means++", "n_init": 2}),
    "wide": (WIDE, [0, 16_000], 512, {"effort": "fast"}),
    "sketched": (WIDE[:9000].repeat(1, 2), [0, 5000], 128, {"effort": "fast"}),
    "merges in a batch": (groups(30, 3000, 64).view(2, 1500, 64), [0, 400], 48, {}),
    "a giant": (GIANT, [0, 700], 64, {"init": SPARE_CENTERS}),
    "neighborhoods": (randn(60_000, 2), [0, 40_000], 600, {}),
    "districts on one rank": (randn(60_000, 2), [0, 58_000], 1200, {"effort": "fast"}),
    "regions": (X[:6000, :2], [0, 2000], 300, {"effort": "best"}),
    "tight on one rank": (TIGHT, [20_000, 23_000], 512, {"effort": "fast"}),
    "cosine": (X, [8000, 16_000], 64, {"metric": "cosine", "effort": "best"}),
    "rivals": (X[:1500], [0, 100], 12, {"effort": "best"}),
    "one column": (SORTED[:, -1:], [0, 20_000], 4, {}),
    "weighted": (X, [8000, 16_000], 64, {"weights": WEIGHTS}),
    "skewed": (X[:3000], [0, 1000], 200, {"weights": SKEWED}),
    "a crowd": (torch.cat([X[:8000] / 1000, X[:2000]]), [0, 8000], 200, {}),
    "a stampede": (torch.cat([NOISE, NOISE[0] + NOISE[:1600] / 1000]), [0, 2048], 64, {}),
    "masked": (X, [8000, 16_000], 64, {"weights": WEIGHTS * (X[:, 0] > 0)}),
    "batched": (X.view(4, 6000, 6), [0, 1000], 16, {}),
    "a batch in waves": (randn(9, 12_000, 2), [0, 7000], 16, {"memory_limit": 9 << 20}),
    "given centers": (X, [100, 200], 64, {"init": 100 + X[:64]}),
    "few distinct": (FEW, [1, 14], 5, {}),
    "rare distinct rows": (MISSED, [0, 100_000], 5, {"memory_limit": 9 << 20}),
    "far rows on one rank": (RARE, [0, 12_000], 4, {"init": X[:4]}),
    "a second sample": (with_strays(200_000), [0, 90_000], 16, {"effort": "fast"}),
    "wild on one rank": (WILD, [100, 200], 8, {}),
    "streamed": (randn(300_000, 2), [10, 200_000], 32, {"memory_limit": 10 << 20}),
    "weighted portions": (randn(150_000, 6), [0, 5], 32, {"weights": randn(150_000, seed=1).abs()}),
}
# One process's own seeds differ by over 0.5% on these. Allow about three standard deviations.
LUCK = dict.fromkeys(["tight on one rank", "a batch in waves"], 1.008)
LUCK |= dict.fromkeys(["weighted", "skewed", "masked"], 1.008)
LUCK |= dict.fromkeys(["sketched", "a second sample", "streamed", "regions", "a crowd"], 1.013)
LUCK |= {"districts on one rank": 1.015}


def fit_shard(rank, rows, cuts, k, options):
    if "weights" in options:
        options = options | {"weights": options["weights"].tensor_split(cuts)[rank]}
    shard = rows.tensor_split(cuts, -2)[rank]
    return torchkmu.fit(shard, k, group=dist.group.WORLD, **{"seed": rank} | options)


def on_rank_one(rank, rows=X, k=64, **options):
    """Only rank 1 gets these arguments."""
    return fit_shard(rank, *((rows, [8000, 16_000], k, options) if rank == 1 else FITS["even"]))


def traffic(rank, n, **options):
    """The bytes of each message of a fit."""
    sizes, all_reduce = [], dist.all_reduce
    dist.all_reduce = lambda t, *rest, **kw: sizes.append(t.nbytes) or all_reduce(t, *rest, **kw)
    options["callback"] = lambda p: p.round == 2
    fit_shard(rank, randn(n, 6), [n // 3, n // 2], 64, options)
    dist.all_reduce = all_reduce
    return sizes


def early_second_sample(rank):
    with mock.patch.object(solve.Solver, "_is_pressed", return_value=True):
        return fit_shard(rank, with_strays(70_000), [0, 30_000], 16, {"max_time": 600})


def time_for_labels(rank):
    """One rank has too few rows for int8, and one has rows that need converting."""
    rows = WIDE.repeat(3, 1).half() if rank == 2 else WIDE.repeat(3, 1)
    options = {"max_time": 600, "effort": "fast"}
    with mock.patch.object(solve, "finish", wraps=solve.finish) as finish:
        fit_shard(rank, rows, [100, 60_000], 64, options)
    return finish.call_args.args[0].budget.clock.final_work


def stop_in_waves(rank):
    rows, cuts, k, options = FITS["a batch in waves"]
    return fit_shard(rank, rows, cuts, k, options | {"callback": bool if rank == 1 else None})


def large_counts(rank):
    values = torch.full((2, 2), 1.0 + rank, dtype=torch.float64)
    return Ranks(dist.group.WORLD, None).sum_and_counts(values, torch.float32, 10**10 + 4095, rank)


def alone(rank):
    return torchkmu.fit(X[:500], 8, seed=0) if rank == 0 else None


def die(rank):
    return on_rank_one(rank, callback=lambda _: os._exit(0))


CASES = {name: lambda rank, case=case: fit_shard(rank, *case) for name, case in FITS.items()} | {
    "nan": lambda rank: on_rank_one(rank, X.index_fill(0, torch.tensor(8003), torch.nan)),
    "bad option": lambda rank: on_rank_one(rank, effort="max"),
    "other k": lambda rank: on_rank_one(rank, k=63),
    "other d": lambda rank: on_rank_one(rank, X[:, :5]),
    "too few rows": lambda rank: fit_shard(rank, X[:9], [3, 6], 10, {}),
    "float64 on one": lambda rank: on_rank_one(rank, X.double()),
    "weights on one": lambda rank: on_rank_one(rank, weights=torch.full((24_000,), 2.0)),
    "deadline": lambda rank: on_rank_one(rank, max_time=0),
    "stop": lambda rank: on_rank_one(rank, callback=lambda p: p.round == 2),
    "stop in waves": stop_in_waves,
    "failing callback": lambda rank: on_rank_one(rank, callback=lambda p: 1 / 0),
    "early second sample": early_second_sample,
    "time for labels": time_for_labels,
    "alone": alone,
    "traffic": lambda rank: [traffic(rank, n) for n in (3000, 12_000)],
    "given traffic": lambda rank: [traffic(rank, n, init=X[:64]) for n in (3000, 12_000)],
    "large counts": large_counts,
    "death": die,
}


def work(rank, folder):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"
    store = dist.FileStore(str(folder / "store"), RANKS)
    timeout = timedelta(seconds=90)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=RANKS, timeout=timeout)
    for name, case in CASES.items():
        try:
            outcome = case(rank)
        except Exception as error:
            outcome = f"{type(error).__name__}: {error}"
        torch.save(outcome, folder / f"{name}-{rank}.pt")
    os._exit(0)  # the group is broken, and cannot be shut down


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharded")
    mp.spawn(work, (folder,), RANKS)
    return lambda name: [
        torch.load(f, weights_only=False) for f in sorted(folder.glob(f"{name}-*"))
    ]


def joined(results):
    """One result for all rows, once the ranks are seen to agree."""
    assert all(isinstance(result, torchkmu.Result) for result in results), results
    first = results[0]
    for other in results[1:]:
        for field in ("centers", "counts", "sse", "initial_sse"):
            assert torch.equal(getattr(first, field), getattr(other, field))
        for field in ("history", "stop_reason", "seed"):
            assert getattr(first, field) == getattr(other, field)
    return torchkmu.Result(**vars(first) | {"labels": torch.cat([r.labels for r in results], -1)})


@pytest.mark.parametrize("name", FITS)
@pytest.mark.filterwarnings("ignore:X has only 3 distinct")
def test_all_ranks_agree_on_a_result_as_good_as_one_process_gives(outcomes, name):
    rows, _, k, options = FITS[name]
    oracle.check(result := joined(outcomes(name)), rows, options.get("weights"))
    luck = LUCK.get(name, 1.005 if rows.shape[-2] > 1000 else 1.03)
    assert result.sse.sum() <= luck * torchkmu.fit(rows, k, seed=0, **options).sse.sum()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("nan", "X has NaN in row 3"),
        ("bad option", "effort='max' is unknown"),
        ("other k", "differ in k: [64, 63, 64]"),
        ("other d", "differ in d"),
        ("too few rows", "k=10 needs at least 10 rows, but X has 9"),
    ],
)
def test_bad_input_on_one_rank_is_an_error_on_all(outcomes, name, message):
    assert [message in outcome for outcome in outcomes(name)] == [True] * RANKS


def test_ranks_take_an_early_second_sample_together(outcomes):
    oracle.check(result := joined(outcomes("early second sample")), with_strays(70_000))
    assert (result.stop_reason, int((result.counts == 1).sum())) == ("max_time", 6)


def test_ranks_that_read_their_rows_in_different_ways_keep_the_same_time(outcomes):
    """Otherwise one could take a step that another leaves out."""
    (work,) = set(outcomes("time for labels"))
    assert work > 0


def test_ranks_may_differ_in_dtype_and_in_having_weights(outcomes):
    assert joined(outcomes("float64 on one")).centers.dtype == torch.float64
    weights = 1.0 + (torch.arange(24_000) // 8000 == 1)
    oracle.check(joined(outcomes("weights on one")), X, weights)


@pytest.mark.parametrize(("name", "reason"), [("deadline", "max_time"), ("stop", "callback")])
def test_one_rank_can_end_the_fit_for_all(outcomes, name, reason):
    oracle.check(result := joined(outcomes(name)), X)
    assert result.stop_reason == reason


def test_one_ranks_callback_can_end_the_waves_of_a_batch_for_all(outcomes):
    oracle.check(result := joined(outcomes("stop in waves")), FITS["a batch in waves"][0])
    assert set(result.stop_reason) == {"callback"}
    assert result.history[0] != result.history[-1] == ()


def test_a_callback_that_fails_on_one_rank_is_an_error_on_all(outcomes):
    kinds = [outcome.split(":")[0] for outcome in outcomes("failing callback")]
    assert kinds == ["RuntimeError", "ZeroDivisionError", "RuntimeError"]


def test_without_a_group_one_rank_can_fit_while_the_others_go_on(outcomes):
    assert torch.equal(outcomes("alone")[0].centers, torchkmu.fit(X[:500], 8, seed=0).centers)


def test_traffic_does_not_grow_with_the_rows(outcomes):
    few, many = outcomes("traffic")[0]
    block_of_seeds = 4 * 64 * (6 + 1) * 4  # four candidates a center, each with its distance
    assert max(few + many) <= block_of_seeds
    assert sum(many) < 1.3 * sum(few)


def test_without_seeding_the_largest_messages_are_steps_and_splits_whatever_the_rows(outcomes):
    step = 4 * (64 * (6 + 3) + 4)  # and two counts of two digits
    splits = 4 * 64 * 2 * 6  # both sides of every cluster
    for sizes in outcomes("given traffic")[0]:
        assert step in sizes
        assert max(sizes) == splits


def test_sums_travel_in_float32_and_counts_among_them_stay_exact(outcomes):
    assert len(outcomes("large counts")) == RANKS
    for sums, counts in outcomes("large counts"):
        assert sums.dtype == torch.float32
        assert sums.tolist() == [[6, 6], [6, 6]]
        assert counts == [3 * (10**10 + 4095), 3]


def test_a_rank_that_dies_gives_the_others_an_error(outcomes):
    errors = outcomes("death")
    assert [error.split(":")[0] for error in errors] == ["RuntimeError"] * (RANKS - 1)
    assert not any("Timed out" in error for error in errors)
