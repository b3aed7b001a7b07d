import copy

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from vector_quantize_pytorch import FSQ, GroupedResidualVQ, ResidualVQ, VectorQuantize

from torchkmu import fit, init_codebook

QUICK = {"effort": "fast", "seed": 0}
SEQUENCES = (4, 128, 8)
# name: (class, options, the shape of a batch)
QUANTIZERS = {
    "plain": (VectorQuantize, {}, SEQUENCES),
    "flat rows": (VectorQuantize, {"channel_last": False}, (512, 8)),
    "library's init pending": (VectorQuantize, {"kmeans_init": True}, SEQUENCES),
    "cosine": (VectorQuantize, {"use_cosine_sim": True}, SEQUENCES),
    "projection": (VectorQuantize, {"codebook_dim": 4}, SEQUENCES),
    "layer norm": (
        VectorQuantize,
        {"codebook_dim": 4, "layernorm_after_project_in": True},
        SEQUENCES,
    ),
    "pooled heads": (VectorQuantize, {"heads": 2, "codebook_dim": 4}, SEQUENCES),
    "separate heads": (VectorQuantize, {"heads": 3, "separate_codebook_per_head": True}, SEQUENCES),
    "channels first": (VectorQuantize, {"channel_last": False}, (64, 8, 8)),
    "image": (VectorQuantize, {"accept_image_fmap": True, "codebook_dim": 3}, (8, 8, 8, 8)),
    "volume": (VectorQuantize, {"accept_3d_fmap": True}, (4, 8, 4, 4, 8)),
    "learnable": (VectorQuantize, {"learnable_codebook": True, "ema_update": False}, SEQUENCES),
    "orthogonal": (VectorQuantize, {"orthogonal_reg_weight": 1.0}, SEQUENCES),
    "residual": (ResidualVQ, {"num_quantizers": 3}, SEQUENCES),
    "residual projection": (ResidualVQ, {"num_quantizers": 2, "codebook_dim": 4}, SEQUENCES),
    "residual cosine": (ResidualVQ, {"num_quantizers": 3, "use_cosine_sim": True}, SEQUENCES),
    "residual sizes": (ResidualVQ, {"codebook_size": (4, 16, 7)}, SEQUENCES),
    "grouped": (GroupedResidualVQ, {"groups": 2, "num_quantizers": 2}, SEQUENCES),
    "grouped projection": (
        GroupedResidualVQ,
        {"groups": 2, "num_quantizers": 2, "codebook_dim": 3},
        SEQUENCES,
    ),
}


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def make(kind=VectorQuantize, **options):
    return kind(**{"dim": 8, "codebook_size": 16, **options})


def codebooks(module):
    return [part._codebook for part in module.modules() if isinstance(part, VectorQuantize)]


def snapshot(module):
    return copy.deepcopy(module.state_dict())


def assert_state(module, state):
    torch.testing.assert_close(module.state_dict(), state, rtol=0, atol=0, equal_nan=True)


def error(module, x):
    return (module.eval()(x)[0] - x).square().mean().item()


def watch(module, x):
    """For each codebook, what the library's own forward pass gives it, and what it picks."""
    seen = []

    def record(codebook, inputs, outputs):
        heads, _, d = codebook.embed.shape
        seen.append((codebook, inputs[0].reshape(heads, -1, d), outputs[1].reshape(heads, -1)))

    for codebook in codebooks(module):
        codebook.register_forward_hook(record)
    with torch.no_grad():
        module.eval()(x)
    return seen


@pytest.mark.parametrize("name", QUANTIZERS)
def test_codes_and_averages_fit_what_each_codebook_sees(name, device):
    kind, options, shape = QUANTIZERS[name]
    module, x = make(kind, **options).to(device), torch.randn(shape, device=device) + 0.5
    init_codebook(module, x, effort="best", seed=0)

    seen = watch(module, x)
    assert len(seen) == len(codebooks(module))
    for codebook, rows, labels in seen:
        members = nn.functional.one_hot(labels, codebook.codebook_size).float()
        means = members.mT @ rows / members.sum(1)[..., None]
        if codebook.use_cosine_sim:
            means = nn.functional.normalize(means, dim=-1)
        assert (means - codebook.embed).square().mean() < 1e-3 * rows.var(1).mean()
        assert (codebook.cluster_size - members.sum(1)).abs().max() <= 1  # ties may differ
        sums = codebook.embed * codebook.cluster_size[..., None]
        torch.testing.assert_close(codebook.embed_avg, sums)


@pytest.mark.parametrize("name", ["plain", "cosine", "separate heads", "residual", "grouped"])
def test_codes_stay_put_and_in_use_after_a_step_on_new_rows(name, device):
    kind, options, _ = QUANTIZERS[name]
    options = {**options, "dim": 16, "codebook_size": 64, "dead_code_threshold_ratio": 0.1}
    module, (first, second) = make(kind, **options).to(device), torch.randn(2, 1, 4096, 16)
    init_codebook(module, first, **QUICK)
    before = [codebook.embed.clone() for codebook in codebooks(module)]

    module.train()(second.to(device))
    for old, (codebook, _, labels) in zip(before, watch(module, second.to(device)), strict=True):
        assert (codebook.embed - old).norm() < 0.15 * old.norm()
        assert all(len(head.unique()) == 64 for head in labels)


@pytest.mark.parametrize("ratio", [0.1, 0.5])
def test_a_rare_code_outlasts_three_batches_without_it(ratio):
    vq, x = make(dead_code_threshold_ratio=ratio), torch.randn(1, 2048, 8)
    x[0, 0] = 1000
    init_codebook(vq, x, seed=0)
    for _ in range(3):
        vq(x[:, 1:])
    assert vq.codebook.max().item() == pytest.approx(1000, rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (VectorQuantize, {}),
        (VectorQuantize, {"use_cosine_sim": True}),
        (ResidualVQ, {"num_quantizers": 3}),
        (ResidualVQ, {"num_quantizers": 3, "shared_codebook": True}),
        (GroupedResidualVQ, {"num_quantizers": 2, "groups": 2}),
    ],
)
def test_error_after_one_step_is_3_percent_below_the_librarys_kmeans(kind, options, device):
    x = torch.tensor(load_digits().data, dtype=torch.float32, device=device)[None]
    x = nn.functional.normalize(x, dim=-1)  # a cosine codebook holds only directions
    theirs = make(kind, dim=64, codebook_size=112, kmeans_init=True, **options).to(device)
    ours = copy.deepcopy(theirs)
    init_codebook(ours, x, seed=0)
    ours(x), theirs(x)
    assert error(ours, x) < 0.97 * error(theirs, x)


def test_a_shared_codebook_stays_shared_and_may_be_smaller_than_its_depth():
    rvq = make(ResidualVQ, codebook_size=3, num_quantizers=4, shared_codebook=True)
    x = torch.randn(SEQUENCES)
    init_codebook(rvq, x, seed=0)
    (codebook,) = set(codebooks(rvq))
    assert codebook.cluster_size.sum().item() == pytest.approx(512, abs=0.5)
    assert error(rvq, x) < x.square().mean()


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("as_parameter", [False, True])
def test_a_table_gets_the_centers_of_fit(as_parameter, metric, device):
    table, x = nn.Embedding(16, 8, device=device), torch.randn(SEQUENCES, device=device)
    init_codebook(table.weight if as_parameter else table, x, metric=metric, seed=3)
    expected = fit(x.flatten(0, 1), 16, metric=metric, seed=3).centers
    torch.testing.assert_close(table.weight.data, expected)


def test_the_padding_row_is_no_code():
    table = nn.Embedding(3, 1, padding_idx=-2)
    init_codebook(table, torch.tensor([[4.0], [6.0], [20.0]]), seed=0)
    assert table.weight[1].item() == 0
    assert sorted(table.weight[[0, 2], 0].tolist()) == [5, 20]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("training", [False, True])
def test_mode_dtype_device_and_identity_are_left_alone(dtype, training, device):
    vq = make(codebook_dim=4, learnable_codebook=True, ema_update=False)
    vq.to(device, dtype).train(training)
    x = torch.randn(SEQUENCES, requires_grad=True)

    def describe():
        tensors = [*vq.parameters(), *vq.buffers()]
        return [(id(t), t.data_ptr(), t.dtype, t.device, t.requires_grad, t.grad) for t in tensors]

    before, codes, given = describe(), vq.codebook.clone(), x.clone()
    random_state = torch.get_rng_state()
    init_codebook(vq, x, **QUICK)
    assert describe() == before
    assert all(part.training == training for part in vq.modules())
    assert not torch.equal(vq.codebook, codes)
    assert torch.equal(x, given)
    assert torch.equal(torch.get_rng_state(), random_state)


def test_half_precision_averages_do_not_overflow():
    vq, x = make(codebook_size=2).half(), torch.randn(1, 4000, 8).half() + 60
    init_codebook(vq, x, **QUICK)
    vq(x[:, :256])
    assert (vq.codebook - 60).abs().max() < 2


def test_gradients_flow_after_a_call_inside_autocast(device):
    encoder, vq = nn.Linear(8, 8, device=device), make(codebook_dim=4).to(device)
    x = torch.randn(SEQUENCES, device=device)
    with torch.autocast(device.type, torch.bfloat16):
        init_codebook(vq, (encoder(batch) for batch in x.split(2)), **QUICK)
        quantized, _, loss = vq(encoder(x))
    (quantized.sum() + loss).backward()
    assert encoder.weight.grad.abs().sum() > 0
    assert vq.project_in.weight.grad.abs().sum() > 0


def refilled(x):
    buffer = torch.empty_like(x[:2])
    return (buffer.copy_(batch) for batch in x.split(2))


@pytest.mark.parametrize(
    "batches",
    [
        lambda x: x.split(2),
        lambda x: [batch.numpy() for batch in x.split(2)],
        lambda x: DataLoader(x, 2),
        lambda x: DataLoader(TensorDataset(x, torch.arange(4) > 1), 2),
        lambda x: DataLoader(TensorDataset(x, torch.arange(512).view(4, 128)), 2),
        refilled,
    ],
    ids=["tuple", "arrays", "loader", "boolean labels", "labels by row", "one buffer"],
)
def test_batches_give_the_codes_of_their_rows_and_the_sizes_of_one_step(batches):
    whole, parts, x = make(), make(), torch.randn(SEQUENCES)
    init_codebook(whole, x, **QUICK)
    init_codebook(parts, batches(x), **QUICK)
    assert torch.equal(parts.codebook, whole.codebook)
    assert torch.equal(parts._codebook.cluster_size, whole._codebook.cluster_size / 2)


@pytest.mark.parametrize("name", ["plain", "pooled heads", "channels first", "grouped"])
@pytest.mark.parametrize("given", ["boolean", "integer", "pair", "arrays"])
def test_masked_rows_are_not_seen(name, given):
    kind, options, _ = QUANTIZERS[name]
    padded = make(kind, **options)
    clean, x = copy.deepcopy(padded), torch.randn(SEQUENCES)
    mask = (torch.arange(128) < 100).expand(4, -1)
    x[~mask] = torch.nan
    layout = (lambda t: t.mT) if name == "channels first" else (lambda t: t)

    init_codebook(clean, layout(x[:, :100]), **QUICK)
    if given == "pair":
        init_codebook(padded, [(layout(x), mask)], **QUICK)
    elif given == "arrays":
        init_codebook(padded, [(layout(x).numpy(), mask.numpy())], **QUICK)
    else:
        init_codebook(padded, layout(x), mask=mask if given == "boolean" else mask.long(), **QUICK)
    assert_state(padded, clean.state_dict())


def test_fewer_distinct_rows_than_codes_warns_and_still_trains():
    vq, x = make(), torch.randn(4, 8).repeat(10, 1)
    with pytest.warns(UserWarning, match="distinct"):
        init_codebook(vq, x, seed=0)
    vq(x)
    assert error(vq, x) < 1e-6


def test_too_few_rows_for_later_stages_warn_at_the_callers_line():
    with pytest.warns(UserWarning, match="X has 255 rows.*256 rows or more") as caught:
        init_codebook(make(ResidualVQ, num_quantizers=2), torch.randn(255, 8), seed=0)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("rows", "sizes"), [(256, (16, 16)), (64, (4, 32)), (16, (16,))])
def test_the_last_stage_needs_no_spare_rows(rows, sizes):
    rvq, x = make(ResidualVQ, codebook_size=sizes), torch.randn(1, rows, 8)
    init_codebook(rvq, x, seed=0)
    assert all(codebook.cluster_size.min() >= 1 for codebook in codebooks(rvq))


def test_a_gpus_path_under_another_default_device_fits_the_chain(like_a_gpu):
    rvq, x = make(GroupedResidualVQ, groups=2, num_quantizers=3), torch.randn(SEQUENCES)
    with torch.device("meta"):
        init_codebook(rvq, x, mask=np.ones((4, 128), bool), seed=0)
    assert error(rvq, x) < 0.05


@pytest.mark.parametrize("wrap", [nn.DataParallel, lambda m: torch.compile(m, backend="eager")])
def test_wrappers_are_looked_through(wrap):
    bare, wrapped, x = make(), make(), torch.randn(SEQUENCES)
    init_codebook(bare, x, seed=0)
    init_codebook(wrap(wrapped), x, seed=0)
    torch.testing.assert_close(wrapped.codebook.cpu(), bare.codebook)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: make(affine_param=True), "affine_param"),
        (lambda: make(vq_bridge=nn.Linear(8, 8)), "vq_bridge"),
        (lambda: make(ResidualVQ, num_quantizers=2, implicit_neural_codebook=True), "implicit_ne"),
        (lambda: make(ResidualVQ, num_quantizers=2, codebook_dim=4, channel_last=False), "first"),
        (lambda: make(GroupedResidualVQ, num_quantizers=2, groups=2, channel_last=False), "groups"),
        (lambda: make(ResidualVQ, codebook_size=(4, 600)), "600 rows, but X has 512"),
        (lambda: FSQ([3, 3]), "FSQ"),
        (lambda: nn.ModuleDict({"vq": make()}), "its part 'vq'"),
        (lambda: nn.Embedding(4, 8, max_norm=1), "max_norm"),
        (lambda: nn.utils.parametrizations.weight_norm(nn.Embedding(4, 8)), "parametrized"),
    ],
)
def test_unsupported_modules_are_refused_by_name_and_unchanged(build, words):
    module = build()
    state = snapshot(module)
    with pytest.raises((TypeError, ValueError), match=words):
        init_codebook(module, torch.randn(SEQUENCES))
    assert_state(module, state)


@pytest.mark.parametrize(
    ("codebook", "words"),
    [
        (nn.Parameter(torch.zeros(2, 4, 8)), r"\(codes, features\)"),
        (nn.Parameter(torch.zeros(4, 8, device="meta")), "meta"),
        (torch.zeros(4, 8), "does not support Tensor"),
    ],
)
def test_unsupported_tensors_are_refused(codebook, words):
    with pytest.raises((TypeError, ValueError), match=words):
        init_codebook(codebook, torch.randn(SEQUENCES))


GOOD = torch.arange(512.0).view(2, 32, 8)
KEEP = torch.ones(2, 32, dtype=torch.bool)


@pytest.mark.parametrize(
    ("X", "options", "words"),
    [
        (GOOD[:, :5], {}, "16 rows, but X has 10"),
        ([], {}, "X has 0"),
        (GOOD, {"mask": ~KEEP}, "X has 0"),
        (GOOD.mT, {}, "8 features on the last axis"),
        (GOOD.long(), {}, "int64"),
        ((GOOD, KEEP), {}, "mask="),
        ([GOOD, GOOD / 0], {}, "Batch 1 of X has NaN"),
        ([{"image": GOOD}], {}, "dict"),
        ({"image": GOOD}, {}, "X has type dict"),
        (GOOD.to_sparse(), {}, "to_dense"),
        (None, {}, "NoneType"),
        ([(GOOD, KEEP.long())], {}, "a mask or labels"),
        ([GOOD], {"mask": KEEP}, "pairs"),
        (GOOD, {"mask": KEEP[0]}, r"shape \(2, 32\)"),
        (GOOD, {"mask": np.full((2, 32), -np.inf)}, "True or 1"),
        (GOOD, {"metric": "cosine"}, "use_cosine_sim"),
        (GOOD, {"effort": "utmost"}, "utmost"),
        (GOOD, {"group": True}, "WORLD"),
        (GOOD * 1000, {}, "float16 cannot hold"),
    ],
)
def test_bad_input_gets_a_clear_error_and_changes_nothing(X, options, words):
    vq = make(kmeans_init=True).half()
    state = snapshot(vq)
    with pytest.raises((TypeError, ValueError), match=words):
        init_codebook(vq, X, **options)
    assert_state(vq, state)
