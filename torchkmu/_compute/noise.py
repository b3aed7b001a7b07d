"""Whether a back end's rounding is small enough for some rows and centers."""

import torch
from torch import Tensor

from torchkmu._compute.rows import Rows, square_norm

# A back end serves while its distances are off by at most this share of the error. Wrong labels
# then cost about the square of it.
MAX_NOISE = 0.005
# A glance misses a small group of rows. So each row is checked once the noise at some center can be
# this share of a row's usual error.
MAX_REMOTE_NOISE = 0.2
# A row is blurred if its center's rounding usually changes a distance by over this share of the
# row's distance to its runner-up.
MAX_BLUR = 0.04


def is_small(rows: Rows, index: Tensor, found: Tensor, true: Tensor, second: Tensor) -> bool:
    """Whether the distances that were `found` are close to the `true` ones, in every problem."""
    # A row on top of its center has no error. There the runner-up sets the scale.
    noise = (found - true).abs() - MAX_NOISE * true.where(true > 0, second)
    noise *= rows.weights_of(index)
    return bool((noise.view(rows.problems, -1).sum(1) <= 0).all())


def coarsest_grain(rows: Rows, index: Tensor, errors: Tensor, centers: Tensor) -> float:
    """The most that suits even the farthest center, given the `errors` of some rows."""
    weights = rows.weights_of(index).view(rows.problems, -1)
    usual = (weights * errors.view_as(weights)).sum(1) / weights.sum(1)
    ratios = usual / square_lengths(rows, centers).amax(1)
    return MAX_REMOTE_NOISE * float(ratios.nan_to_num_(torch.inf).min())


def square_lengths(rows: Rows, centers: Tensor) -> Tensor:
    """About the origin. Shape (B, k)."""
    return square_norm(centers.view(rows.problems, -1, rows.d) - rows.origin)
