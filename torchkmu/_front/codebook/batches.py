"""From the batches of a training script to the rows that a codebook sees."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkmu._entry.arrays import as_tensor
from torchkmu._front.codebook.targets import Target


def read_rows(target: Target, X: Any, mask: Any) -> tuple[Tensor, int]:
    """The rows for each of the target's codebooks, (codebooks, n, d), and the number of batches."""
    dtype = torch.promote_types(target.weight.dtype, torch.float32)
    parts = []
    for index, (batch, keep) in enumerate(_batches(X, mask)):
        name = "X" if batch is X else f"Batch {index} of X"
        rows = target.split(_unmasked_rows(_features(batch, name), keep, target, name))
        if not rows.isfinite().all():
            raise ValueError(
                f"{name} has NaN or inf, as given or once projected in the module's precision. "
                "Mend or mask those rows."
            )
        parts.append(rows.to(dtype, copy=True))  # a generator may fill the same buffer again
    if not parts:
        return target.split(target.weight.new_empty(0, target.dim)).to(dtype), 0
    return torch.cat(parts, dim=1), len(parts)


def _batches(X: Any, mask: Any) -> Iterator[tuple[Any, Any]]:
    """Each batch with its mask, or with None."""
    if hasattr(X, "shape") or isinstance(X, Mapping) or not isinstance(X, Iterable):
        yield X, mask
        return
    if mask is not None:
        raise ValueError("mask= goes with one batch. With several, let X yield (x, mask) pairs.")
    for item in X:
        if not isinstance(item, tuple | list) or not item:
            yield item, None
        else:
            yield item[0], item[1] if len(item) > 1 and _is_mask(item[1], item[0]) else None


def _is_mask(second: Any, batch: Any) -> bool:
    """Tell a mask from a loader's labels, which have one axis or are not boolean."""
    if not isinstance(second, Tensor | np.ndarray) or second.ndim < 2:
        return False
    if second.dtype in (torch.bool, np.bool_):
        return True
    if second.ndim == getattr(batch, "ndim", 0) - 1 and _zeros_and_ones(second):
        raise ValueError(
            f"A batch of X comes with zeros and ones of type {second.dtype}, which could be a mask "
            "or labels. Yield (x, mask.bool()) for a mask, or x alone."
        )
    return False


def _features(batch: Any, name: str) -> Tensor:
    if not isinstance(batch, Tensor | np.ndarray):
        raise TypeError(
            f"{name} has type {type(batch).__name__}, but a batch must be a tensor or an array. "
            "A generator can pick it out: (encoder(batch['image']) for batch in loader)."
        )
    batch = as_tensor(batch, name)
    if not batch.is_floating_point():
        raise TypeError(
            f"{name} has dtype {batch.dtype}, but a codebook is fitted to floating-point vectors. "
            "Pass the encoder's output without indices or labels, and its mask as mask=."
        )
    return batch


def _unmasked_rows(batch: Tensor, mask: Any, target: Target, name: str) -> Tensor:
    """(n, dim), on the module's device."""
    if batch.ndim < 2 or batch.shape[target.axis] != target.dim:
        axis = "the last axis" if target.axis == -1 else f"axis {target.axis}"
        raise ValueError(
            f"{name} has shape {tuple(batch.shape)}, but the module needs two or more axes, with "
            f"{target.dim} features on {axis}. Pass what the encoder gives the codebook; "
            "`movedim` puts channels in their place."
        )
    rows = batch.to(target.weight.device).movedim(target.axis, -1)
    if mask is None:
        return rows.flatten(0, -2)
    mask = as_tensor(mask, "mask").to(rows.device)
    if mask.shape != rows.shape[:-1]:
        raise ValueError(
            f"{name} needs a mask of shape {tuple(rows.shape[:-1])}, one entry a row, "
            f"but its mask has shape {tuple(mask.shape)}."
        )
    if not _zeros_and_ones(mask):
        raise ValueError(f"{name} needs a mask of True or 1 for rows, and False or 0 for padding.")
    return rows[mask.bool()]


def _zeros_and_ones(values: Tensor | np.ndarray) -> bool:
    return bool(((values == 0) | (values == 1)).all())
