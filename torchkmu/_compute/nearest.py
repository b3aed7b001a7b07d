"""The two nearest centers of each row: the interface of a back end, and the plain one."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchkmu._compute.rows import Rows

# The mode in which `cdist` takes differences, which lose no digits.
DIRECTLY = "donot_use_mm_for_euclid_dist"


class Nearest(NamedTuple):
    """Each row's nearest center and runner-up, and its squared distances to them.

    With a single center, `second` is infinite.
    """

    labels: Tensor
    runners: Tensor
    first: Tensor
    second: Tensor

    @staticmethod
    def empty(index: Tensor, dtype: torch.dtype) -> "Nearest":
        types = (torch.int64, torch.int64, dtype, dtype)
        return Nearest(*(index.new_empty(index.shape, dtype=t) for t in types))

    def put(self, index: Tensor, other: "Nearest") -> None:
        """Overwrite some rows."""
        for mine, theirs in zip(self, other, strict=True):
            mine.scatter_(0, index, theirs)  # several times quicker than `index_copy_`


class Backend(Protocol):
    """A way to search the rows that it was made for.

    Attributes:
        grain: The usual error of a distance near a center, as a share of its squared length.
    """

    grain: float

    def nearest(self, index: Tensor, centers: Tensor, scale: Tensor | None) -> Nearest:
        """Search rows (B, m) among centers (B, k, d), with each distance times `scale` (B, k)."""

    def error(self, index: Tensor, centers: Tensor, near: Nearest) -> Tensor:
        """A bound on the error of an unscaled distance as small as `near.second`. Shape (B, m)."""


class Plain:
    """`cdist` by direct differences in float64. The other back ends are held to it."""

    grain = 0.0

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.device = rows.device if rows.hardware.wide == torch.float64 else torch.device("cpu")

    def nearest(self, index: Tensor, centers: Tensor, scale: Tensor | None) -> Nearest:
        centers, near = self._widen(centers), Nearest.empty(index, self.rows.dtype)
        for part, x in self.rows.tiles(index, 4 * centers.shape[1]):
            distances = self._distances(x, centers)
            if scale is not None:
                distances *= self._widen(scale)[:, None]
            first, labels = distances.min(2)  # unlike `topk`, it gives a tie to the lowest label
            second, runners = distances.scatter_(2, labels[..., None], torch.inf).min(2)
            for whole, piece in zip(near, (labels, runners, first, second), strict=True):
                whole[:, part] = piece.to(whole.dtype)
        return near

    def error(self, index: Tensor, centers: Tensor, near: Nearest) -> Tensor:
        return torch.zeros_like(near.first)

    def among(self, index: Tensor, centers: Tensor, labels: Tensor) -> Tensor:
        """For each of the rows (m,), the nearest among its own `labels` (m, c) of centers."""
        labels, found = labels.sort(1).values, torch.empty_like(index)
        for part, x in self.rows.tiles(index, 4 * labels.shape[1] * self.rows.d):
            distances = self._distances(x[:, None], self._widen(centers[labels[part]]))
            found[part] = labels[part].gather(1, distances.argmin(2).to(index.device))[:, 0]
        return found

    def _distances(self, x: Tensor, centers: Tensor) -> Tensor:
        return torch.cdist(self._widen(x), centers, compute_mode=DIRECTLY).square_()

    def _widen(self, values: Tensor) -> Tensor:
        return values.to(self.device).double()
