"""What the tests hold results to, worked out in float64 by brute force, and data to try."""

import math
from functools import partial

import numpy as np
import pytest
import torch

import torchkmu
from torchkmu._compute.hardware import Hardware
from torchkmu._compute.rows import Rows
from torchkmu._compute.team import Team
from torchkmu._compute.weights import Weights

EFFORTS = {name: partial(torchkmu.fit, effort=name) for name in ("fast", "balanced", "best")}
PAPER = {
    "kmeans": torchkmu.kmeans,
    "kmeans_pp": partial(torchkmu.kmeans_pp, n_init=2),
    "kmeans_u": partial(torchkmu.kmeans_u, n_init=1),
    "kmeans_u_star": partial(torchkmu.kmeans_u_star, n_init=1),
}
METHODS = EFFORTS | PAPER
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def wide(values):
    if not isinstance(values, torch.Tensor):
        values = torch.from_numpy(np.array(values, dtype=np.float64))
    return values.detach().cpu().double()


def distances(X, centers):
    return torch.cdist(wide(X), wide(centers), compute_mode="donot_use_mm_for_euclid_dist") ** 2


def sse(X, centers):
    return float(distances(X, centers).amin(-1).sum())


def least_sse(X, k, weights=None):
    """Of any k centers in one column, by trying every stretch of the sorted rows."""
    x, order = wide(X)[:, 0].sort()
    w = torch.ones_like(x) if weights is None else wide(weights)[order]
    gaps, w = x - x[:, None], w.expand(len(x), -1).triu()  # from the first row of each stretch
    mass, moment, squares = ((w * gaps**power).cumsum(1) for power in range(3))
    errors = squares - (moment**2 / mass).nan_to_num()
    least = errors[0]
    for _ in range(k - 1):
        least = least.minimum((least[:-1, None] + errors[1:]).amin(0))
    return float(least[-1])


def own_and_least(X, centers, labels):
    """Each row's distance to its own center and to the nearest, by direct differences.

    Those are slow, so a product first clears the rows to which no other center comes close.
    """
    if X.ndim == 3:
        return map(torch.stack, zip(*map(own_and_least, X, centers, labels), strict=True))
    own = (X - centers[labels]).norm(dim=1)
    others = torch.cdist(X, centers).scatter_(1, labels[:, None], torch.inf).amin(1)
    rounding = 1e-4 * (X.norm(dim=1) + centers.norm(dim=1).max())
    close = ~(others - rounding > own)
    return own, own.masked_scatter(close, distances(X[close], centers).amin(1).sqrt())


def check(result, X, weights=None):
    """Labels, counts and SSE belong to the returned centers."""
    X, centers, labels = wide(X), wide(result.centers), result.labels.cpu()
    weights = torch.ones_like(X[..., 0]) if weights is None else wide(weights).expand(labels.shape)
    single, slack = result.centers.dtype == torch.float32, 0.0
    if result.metric == "cosine":
        weights = weights * X.any(-1)
        X = torch.nn.functional.normalize(X / X.abs().amax(-1, keepdim=True), dim=-1).nan_to_num()
        slack = 1e-6 if single else 1e-14  # the rounding of unit rows
        assert torch.allclose(centers.norm(dim=-1), torch.tensor(1.0).double(), atol=slack)
    assert centers.isfinite().all()
    assert labels.shape == X.shape[:-1]
    unit = 2.0 ** max(math.frexp(float(X.abs().max()))[1] - 400, -1000)  # keeps squares in range
    own, least = own_and_least(X / unit, centers / unit, labels)
    assert (own <= least * (1 + 1e-12) + slack / unit)[X.any(-1) | (slack == 0)].all(), (
        "wrong label"
    )
    counts = labels.new_zeros(centers.shape[:-1]).scatter_add_(-1, labels, torch.ones_like(labels))
    assert torch.equal(result.counts.cpu(), counts)
    recomputed = (own.square() * weights).sum(-1) * unit * unit
    dust = min(1e-37, (1e-15 * float(X.abs().max())) ** 2) if single else 0  # float32 underflows
    fuzz = (
        1e-300 + dust * float(weights.sum()) + slack * float((weights * (own * unit + slack)).sum())
    )
    assert torch.allclose(result.sse, recomputed, rtol=1e-5 if single else 1e-11, atol=fuzz)
    assert (result.sse <= result.initial_sse).all()


def same_partition(labels, others):
    pairs = torch.stack([labels.cpu(), others.cpu()]).unique(dim=1).shape[1]
    return pairs == len(labels.unique()) == len(others.unique())


def randn(*shape, seed=0, dtype=torch.float32):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def blobs(k, size, d=2, apart=12.0, seed=0):
    """Unit Gaussians on a grid, shuffled, and the blob of each row."""
    side = math.ceil(k**0.5)
    means = torch.zeros(k, d)
    means[:, 0], means[:, 1] = torch.arange(k) // side, torch.arange(k) % side
    truth = torch.arange(k).repeat_interleave(torch.as_tensor(size))
    truth = truth[torch.randperm(len(truth), generator=torch.Generator().manual_seed(seed))]
    return apart * means[truth] + randn(len(truth), d, seed=seed), truth


def groups(count, n, d, seed=0):
    """Rows in tight groups of unequal size, all about equally far from each other."""
    owners = torch.randint(count, (n,), generator=torch.Generator().manual_seed(seed))
    return 5 * randn(count, d, seed=seed + 1)[owners] + randn(n, d, seed=seed + 2)


def in_runs(sizes, d=32, spread=5):
    """Like `groups`, but the rows of each follow each other."""
    means = spread * randn(len(sizes), d, seed=1).repeat_interleave(torch.as_tensor(sizes), 0)
    return means + randn(len(means), d)


def unequal_groups(count, d):
    """Nearer to each other than `groups`, and of 3 to 300 rows."""
    return in_runs(torch.logspace(0.5, 2.5, count).long(), d, spread=1)


def hub():
    """Half the rows are about zero, and the others lie in 32 groups along the axes."""
    return torch.cat([torch.eye(32).repeat(40, 1), torch.zeros(1280, 32)]) + 0.02 * randn(2560, 32)


def with_spare_centers(giant):
    """Rows and 64 centers: one for the giant, and the rest on rows that would not miss them."""
    spare = 20 + 0.05 * randn(63, giant.shape[1])
    return torch.cat([giant, spare, spare]), torch.cat([giant.mean(0, keepdim=True), spare])


def with_strays(n):
    """Two clusters far apart, and six rows between them that hold nearly all of the error."""
    X = randn(n, 2)
    X[:, 0] += 1e4 * (torch.arange(n) % 2 * 2 - 1)
    X[-6:, 0] = torch.linspace(-7000, 7000, 6)
    return X


def rows_of(X, weights=None, room=1 << 26, hardware=None):
    """X, (n, d) or (B, n, d), as the lower layers see it."""
    data = X.flatten(0, -2)
    return Rows(
        data=data,
        problems=len(X) if X.ndim == 3 else 1,
        total=X.shape[-2],
        weighting=None if weights is None else Weights(weights.reshape(-1, X.shape[-2])),
        dtype=X.dtype,
        gain=1.0,
        spherical=False,
        room=room,
        hardware=hardware or Hardware.of(X.device),
        team=Team(),
        moderate=True,
    )
