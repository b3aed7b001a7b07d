"""The weight that Hartigan's rule should reckon with, where a few rows far outweigh the rest.

A search prices every move for one weight. The mean weight would be set by rows so heavy that each
has a center to itself, and the light ones would then chase discounts that they do not get. And rows
that weigh next to nothing would make clusters seem large, and so fit for much heat and momentum.
"""

import numpy as np
import torch
from torch import Tensor

from torchkmu._compute.nearest import Nearest
from torchkmu._compute.rows import Rows

# Weights are skewed if their mean is this many times their geometric mean.
SKEW = 2
# A row counts in full for its cluster's size until it is this many times lighter than the usual.
LIGHTER = 16


def is_skewed(rows: Rows) -> bool:
    """Whether the weights of any problem are."""
    if not rows.weighted:
        return False
    present = rows.weights > 0
    mean = _mean(rows, rows.weights, present)
    return bool(rows.team.agree((mean > SKEW * _geometric_mean(rows, present)).byte()).any())


def weight_of_errors(rows: Rows, near: Nearest, mass: Tensor) -> Tensor:
    """That of the rows which hold the error, or NaN if there is none. Shape (B, 1).

    A row counts less as it makes up more of its cluster's `mass`. It then lies on top of its
    center, and its weight would only multiply the rounding of its distance.
    """
    own = rows.weights / mass.to(rows.dtype).index_select(0, near.labels)
    others = own.neg_().add_(1).nan_to_num_(0).clamp_(0, 1)
    return _geometric_mean(rows, others.mul_(rows.weights).mul_(near.first.clamp(min=0)))


def heavy_shares(rows: Rows, usual: Tensor) -> np.ndarray:
    """How much of each problem's rows counts beside those of the `usual` weight (B, 1)."""
    shares = rows.weights.view(rows.problems, -1) * (LIGHTER / usual)
    counts = rows.team.sum(shares.nan_to_num_(1).clamp_(max=1).sum(1, dtype=rows.hardware.wide))
    return counts.cpu().double().numpy() / rows.total


def _geometric_mean(rows: Rows, shares: Tensor) -> Tensor:
    return _mean(rows, rows.weights.log().nan_to_num_(neginf=0), shares).exp_()


def _mean(rows: Rows, values: Tensor, shares: Tensor) -> Tensor:
    terms = torch.stack([values * shares, shares]).view(2, rows.problems, rows.n)
    above, below = rows.team.sum(terms.sum(2, keepdim=True, dtype=rows.hardware.wide))
    return (above / below).to(rows.dtype)
