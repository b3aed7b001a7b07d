"""Which back end exact labels begin with. The other tests of back ends hold each to the truth."""

from collections import Counter

import pytest
import torch

from tests import oracle
from tests.oracle import randn, rows_of
from torchkmu._compute import onednn
from torchkmu._compute.exact import exact_labels
from torchkmu._compute.finder import Finder
from torchkmu._compute.floats import Floats
from torchkmu._compute.int8 import Int8

pytestmark = pytest.mark.skipif(
    not (onednn.has_int8_product() and onednn.has_float_product()), reason="needs oneDNN"
)

N, D = 10_000, 128
# Centers near these rows are hard to tell apart, since a few columns set int8's step.
CROWDED = randn(2 * N, D) * torch.arange(1, D + 1) ** -1.5
CLEAR = randn(2 * N, D) + 3 * randn(100, D, seed=1).repeat(2 * N // 100, 1)


def share_in_int8(monkeypatch, X, centers, **options):
    """Of the rows, in a search whose labels are checked."""
    counts, affine = [], Int8._affine

    def counted(self, index, *args):
        counts.append(index.numel())
        return affine(self, index, *args)

    monkeypatch.setattr(Int8, "_affine", counted)
    finder = Finder(rows_of(X), centers.shape[1], **options)
    assert isinstance(finder.backends[0], Int8)
    labels = exact_labels(finder, finder.rows.index, centers.flatten(0, 1))
    true = oracle.distances(X, centers).argmin(2) + finder.rows.firsts(centers.shape[1])
    assert torch.equal(labels, true.flatten())
    assert finder.backends[1].kept is None
    return sum(counts) / len(labels)


@pytest.mark.parametrize("problems", [1, 2])
def test_int8_is_skipped_if_a_glance_shows_that_it_would_pass_on_many_rows(monkeypatch, problems):
    X = CROWDED.view(problems, -1, D)
    assert 0 < share_in_int8(monkeypatch, X, X[:, :1000] / 2) < 0.05


@pytest.mark.parametrize("problems", [1, 2])
def test_int8_is_used_if_it_settles_most_rows(monkeypatch, problems):
    X = CLEAR.view(problems, -1, D)
    centers = torch.cat([X[:, :100], 9 * X[:, :50]], 1)
    assert share_in_int8(monkeypatch, X, centers) > 1


@pytest.mark.parametrize(
    ("d", "kept", "too_few", "enough"),
    [(256, False, 255, 256), (128, False, 300, 400), (128, True, 110, 128), (64, True, 400, 500)],
)
def test_int8_needs_more_centers_if_rows_are_short_or_not_yet_rounded(
    monkeypatch, d, kept, too_few, enough
):
    X = CLEAR.repeat(1, 2)[None, :, :d].contiguous()
    centers = torch.cat([X[:, :100], 2 * X[:, 100:500]], 1)
    assert share_in_int8(monkeypatch, X, centers[:, :too_few], reused=kept) == 0
    assert share_in_int8(monkeypatch, X, centers[:, :enough], reused=kept) > 1


@pytest.mark.parametrize("d", [8, D])
@pytest.mark.parametrize("problems", [1, 2])
@pytest.mark.parametrize(("apart", "dtype"), [(1, torch.float32), (1000, torch.float64)])
def test_float32_is_skipped_too_where_tight_groups_lie_far_apart(
    monkeypatch, apart, dtype, problems, d
):
    X = (randn(2 * N, d) + apart * randn(4, d, seed=1).repeat(N // 2, 1)).view(problems, -1, d)
    counts, distances = Counter(), Floats.distances

    def counted(self, index, *args):
        counts[self.dtype] += index.numel()
        return distances(self, index, *args)

    monkeypatch.setattr(Floats, "distances", counted)
    finder, centers = Finder(rows_of(X), 40, reused=False), X[:, :40]
    labels = exact_labels(finder, finder.rows.index, centers.flatten(0, 1))
    true = oracle.distances(X, centers).argmin(2) + finder.rows.firsts(40)
    assert torch.equal(labels, true.flatten())
    assert counts[dtype] > 0.9 * counts.total()
