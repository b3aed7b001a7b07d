"""Residual and product quantizers, which turn a row into a few small integers and back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchkmu._entry.arrays import as_tensor
from torchkmu._entry.fit import fit
from torchkmu._entry.options import whole
from torchkmu._entry.predict import predict
from torchkmu._entry.survey import checked_peak
from torchkmu._front.stages import descend, fit_stages

Self = TypeVar("Self", bound="Quantizer")


@dataclass(frozen=True, eq=False, repr=False)
class Quantizer(ABC):
    """Several codebooks of k centers. A row's codes are one label from each."""

    centers: Tensor

    def encode(self, X: Any) -> Tensor:
        """Rows (..., d) as int64 codes (..., codebooks), on X's device."""
        X, d = as_tensor(X, "X"), self._columns
        if X.shape[-1:] != (d,):
            raise ValueError(f"X has shape {tuple(X.shape)}, but this quantizer needs {d} columns.")
        codes = self.to(X.device)._encode(_finite(X.reshape(-1, d)))
        return codes.reshape(*X.shape[:-1], len(self.centers))

    def decode(self, codes: Any) -> Tensor:
        """Integer codes (..., codebooks) as rows (..., d), on the codes' device."""
        codes, k = _integers(codes), self.centers.shape[1]
        if codes.ndim == 0 or not self._decodes(codes.shape[-1]):
            raise ValueError(
                f"codes has shape {tuple(codes.shape)}, but {self} gives a row "
                f"{len(self.centers)} codes, on the last axis. Pass what encode returned."
            )
        if (unknown := (codes < 0) | (codes >= k)).any():
            raise ValueError(
                f"codes holds {int(codes[unknown][0])}, but codes run from 0 to {k - 1}. "
                "Pass this quantizer's codes, stored in a type that is wide enough for them."
            )
        return self.to(codes.device)._decode(codes)

    def to(self: Self, device: torch.device | str) -> Self:
        """This quantizer with its centers on `device`."""
        return replace(self, centers=self.centers.to(device))

    @property
    @abstractmethod
    def _columns(self) -> int: ...

    @abstractmethod
    def _decodes(self, count: int) -> bool:
        """Whether so many codes make a row."""

    @abstractmethod
    def _encode(self, rows: Tensor) -> Tensor: ...

    @abstractmethod
    def _decode(self, codes: Tensor) -> Tensor: ...


class ResidualQuantizer(Quantizer):
    """A row is the sum of one center from each stage. `centers` is (stages, k, d).

    The codes of the first stages alone decode to a coarser row.
    """

    def __repr__(self) -> str:
        stages, k, d = self.centers.shape
        return f"ResidualQuantizer(stages={stages}, k={k}, d={d})"

    @property
    def _columns(self) -> int:
        return self.centers.shape[2]

    def _decodes(self, count: int) -> bool:
        return 1 <= count <= len(self.centers)

    def _encode(self, rows: Tensor) -> Tensor:
        stages = descend(rows[None], self.centers[:, None], "euclidean")
        return torch.stack([labels[0] for _, labels in stages], dim=1)

    def _decode(self, codes: Tensor) -> Tensor:
        rows = self.centers.new_zeros(*codes.shape[:-1], self._columns)
        for centers, labels in zip(self.centers, codes.unbind(-1), strict=False):
            rows += centers[labels]
        return rows


class ProductQuantizer(Quantizer):
    """A row is one center from each group, end to end. `centers` is (groups, k, d / groups)."""

    def __repr__(self) -> str:
        groups, k, _ = self.centers.shape
        return f"ProductQuantizer(groups={groups}, k={k}, d={self._columns})"

    @property
    def _columns(self) -> int:
        return len(self.centers) * self.centers.shape[2]

    def _decodes(self, count: int) -> bool:
        return count == len(self.centers)

    def _encode(self, rows: Tensor) -> Tensor:
        groups = _grouped(rows, len(self.centers))
        return predict(groups, self.centers, "euclidean", None, None).T.contiguous()

    def _decode(self, codes: Tensor) -> Tensor:
        groups = torch.arange(len(self.centers), device=codes.device)
        return self.centers[groups, codes].flatten(-2)


def fit_residual(
    X: Any,
    k: int,
    *,
    stages: int = 4,
    effort: str = "balanced",
    weights: Any = None,
    seed: int | torch.Generator | None = None,
) -> ResidualQuantizer:
    """Fit `stages` codebooks of k centers, each to what the ones before it leave over.

    X is (n, d). The other arguments are those of `fit`.
    """
    sizes = [k] * whole("stages", stages, 1)
    X = _training_rows(X, weights)
    chain = fit_stages(X[None], sizes, "euclidean", effort=effort, weights=weights, seed=seed)
    return ResidualQuantizer(torch.cat([stage.centers for stage in chain]))


def fit_product(
    X: Any,
    k: int,
    *,
    groups: int = 8,
    effort: str = "balanced",
    weights: Any = None,
    seed: int | torch.Generator | None = None,
) -> ProductQuantizer:
    """Cut the columns into `groups` equal runs, and fit a codebook of k centers to each.

    X is (n, d). The other arguments are those of `fit`.
    """
    groups = whole("groups", groups, 1)
    X = _training_rows(X, weights)
    if X.shape[1] % groups:
        raise ValueError(
            f"groups={groups} does not divide the {X.shape[1]} columns of X. "
            "Choose a divisor, or pad X with columns of zeros."
        )
    result = fit(_grouped(X, groups), k, effort=effort, weights=weights, seed=seed)
    return ProductQuantizer(result.centers)


def _grouped(rows: Tensor, groups: int) -> Tensor:
    """(n, d) as (groups, n, d / groups)."""
    return rows.unflatten(1, (groups, -1)).transpose(0, 1)


def _training_rows(X: Any, weights: Any) -> Tensor:
    """Checked here, since `fit` would speak of a batch of problems that the caller never made."""
    X = as_tensor(X, "X")
    if X.ndim != 2 or X.shape[1] == 0:
        raise ValueError(
            f"X must be (n, d) with at least one column, but its shape is {tuple(X.shape)}. "
            "X.reshape(-1, d) makes rows of a batch."
        )
    if weights is not None and (shape := as_tensor(weights, "weights").shape) != (len(X),):
        raise ValueError(
            f"weights has shape {tuple(shape)}, but X needs {(len(X),)}. Pass one for each row."
        )
    return _finite(X)


def _finite(rows: Tensor) -> Tensor:
    checked_peak(rows, "X")
    return rows


def _integers(codes: Any) -> Tensor:
    if not isinstance(codes, Tensor):
        codes = torch.from_numpy(np.array(codes))  # the copy lets read-only arrays in
    if codes.is_floating_point() or codes.is_complex() or codes.dtype == torch.bool:
        raise TypeError(f"codes must be integers, not {codes.dtype}. Pass what encode returned.")
    return codes.long()
