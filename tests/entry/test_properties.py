"""What holds of every fit. Set TORCHKMU_EXAMPLES for a longer run."""

import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracle import EFFORTS, PAPER, check, randn, wide

UNITS = {
    torch.float16: [1e-4, 1, 100],
    torch.bfloat16: [1e-30, 1, 1e30],
    torch.float32: [1e-40, 1e-20, 1e-9, 1, 1e9, 1e30],
    torch.float64: [1e-300, 1e-130, 1, 1e130],
    torch.int16: [3, 100],
    torch.int64: [3, 1e12],
}


@st.composite
def data(draw):
    batch = draw(st.sampled_from([(), (), (1,), (3,)]))
    n, d = draw(st.integers(1, 60)), draw(st.sampled_from([1, 2, 3, 17]))
    dtype, seed = draw(st.sampled_from(list(UNITS))), draw(st.integers(0, 999))
    units = st.sampled_from(UNITS[dtype])
    X = randn(*batch, draw(st.integers(1, n) | st.just(n)), d, seed=seed, dtype=torch.float64)
    X = X[..., randn(n, seed=seed).argsort() % X.shape[-2], :]
    if draw(st.booleans()):
        X = X.round()
    X = X * draw(units)
    if dtype == torch.float64 or draw(st.booleans()):
        X = X + X.abs().max() * draw(st.sampled_from([0, 0, 30]))
    elif draw(st.booleans()):
        X[..., 0, :] = draw(units)
    else:
        X[..., 0] = X[..., 0].sign() * draw(units)
    X = X.to(dtype)
    return draw(st.sampled_from([X, X.mT.contiguous().mT, X.repeat_interleave(2, -1)[..., ::2]]))


@st.composite
def weights_for(draw, X):
    noise = randn(*X.shape[:-1], seed=draw(st.integers(0, 999)), dtype=torch.float64)
    masked = (noise > 0).index_fill(-1, torch.tensor(0), True)
    return draw(st.sampled_from([None, None, masked, noise.abs(), (noise * 20).exp()]))


@pytest.mark.parametrize("methods", [EFFORTS, PAPER], ids=["efforts", "paper"])
@given(X=data(), choose=st.data())
def test_every_fit_is_sound(device, methods, X, choose):
    draw = choose.draw
    k, weights = draw(st.integers(1, min(X.shape[-2], 12))), draw(weights_for(X))
    has_direction = (X != 0).any(-1) & (True if weights is None else weights > 0)
    metric = draw(st.sampled_from(["euclidean", "cosine"][: 1 + bool(has_direction.any(-1).all())]))
    inits = ["random", "k-means++", "greedy-k-means++", X[..., :k, :], randn(k, X.shape[-1])]
    options = {"init": draw(st.sampled_from(inits)), "seed": draw(st.integers(0, 9))}
    method, X = methods[draw(st.sampled_from(list(methods)))], X.to(device)
    before = X.clone()

    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        result = method(X, k, weights=weights, metric=metric, **options)

    check(result, X, weights)
    assert torch.equal(X, before)
    assert torch.equal(result.predict(X), result.labels)
    assert heard or result.counts.min() > 0
    if metric == "euclidean":
        counted = torch.ones(X.shape[:-1], dtype=torch.bool) if weights is None else weights > 0
        problems = zip(wide(X).view(-1, *X.shape[-2:]), counted.view(-1, X.shape[-2]), strict=True)
        distinct = min(len(x[keep].unique(dim=0)) for x, keep in problems)
        assert len(heard) == (distinct < k)
