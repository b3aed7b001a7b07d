from dataclasses import replace

import pytest
import torch

from tests.oracle import randn, rows_of
from torchkmu._search.means import MAX_SUMMED, Means

X, K = randn(6000, 40) + 2, 12
WEIGHTS = randn(6000, seed=1).abs().add(0.1) * (torch.arange(6000) % 9 > 0)
KINDS = {
    "plain": rows_of(X),
    "short": rows_of(X[:, :3]),
    "small tiles": rows_of(X, room=1 << 14),
    "weighted": rows_of(X, WEIGHTS),
    "cosine": replace(rows_of(X * WEIGHTS[:, None], WEIGHTS), spherical=True),
    "sample": rows_of(X).subset(torch.arange(1, 6000, 3)[None], WEIGHTS[:2000]),
    "batch": rows_of(X.view(2, 3000, 40)),
    "float64": rows_of(X.double() / 3, WEIGHTS.double()),
}


def true_means(rows, labels, k):
    shares = torch.nn.functional.one_hot(labels, k).double() * rows.weights[:, None]
    means = (shares / shares.sum(0)).T @ rows.read(rows.index).double()
    return (means / means.norm(dim=1, keepdim=True) if rows.spherical else means).to(rows.dtype)


@pytest.mark.parametrize("rows", KINDS.values(), ids=KINDS)
def test_rows_added_in_parts_give_their_weighted_means(rows):
    labels, means = rows.index * 7 % K, Means(rows, rows.read(rows.index[:K]))
    for part in rows.index.split(2500):
        means.add(part, labels[part])
    torch.testing.assert_close(means.centers(), true_means(rows, labels, K))
    assert means.count.tolist() == labels[rows.weights > 0].bincount().tolist()
    assert float(means.mass.sum()) == pytest.approx(float(rows.weights.sum()))


def test_a_label_with_no_row_of_any_weight_keeps_its_anchor():
    rows = KINDS["weighted"]
    means = Means(rows, X[:3])
    means.add(rows.index, (WEIGHTS > 0).long())
    assert torch.equal(means.centers()[::2], X[:3:2])


def test_forgotten_rows_keep_their_mean_but_count_for_less():
    rows, zeros = KINDS["plain"], torch.zeros(3000, dtype=torch.int64)
    means = Means(rows, X[:1])
    means.add(rows.index[:3000], zeros)
    first = means.centers()
    means.forget(10)
    means.add(rows.index[3000:3030], zeros[:30])
    torch.testing.assert_close(means.centers(), (first + 3 * X[3000:3030].mean(0)) / 4)


@pytest.mark.parametrize("n", [MAX_SUMMED, 400_000])
def test_copies_whose_roundings_do_not_cancel_still_get_their_mean(n):
    rows = rows_of(torch.full((n, 2), 1.1))
    means = Means(rows, torch.zeros(1, 2))
    means.add(rows.index, torch.zeros_like(rows.index))
    torch.testing.assert_close(means.centers(), rows.data[:1], atol=2e-4, rtol=0)
