"""Whatever users call an array, as a tensor that shares its memory."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

# The types that every operator on raw rows accepts. Others are converted.
_USUAL = (torch.float64, torch.float32, torch.float16, torch.bfloat16, torch.bool, torch.uint8)
_USUAL += (torch.int8, torch.int16, torch.int32, torch.int64)  # type: ignore[assignment]


def as_tensor(values: Any, name: str) -> Tensor:
    """A dense, real tensor with no graph. It may be the caller's memory: never write to it."""
    if hasattr(values, "toarray"):
        raise TypeError(f"{name} is sparse, and must be dense. Pass {name}.toarray().")
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        values = _stack(values, name)
    if not isinstance(values, Tensor):
        on_a_device = hasattr(values, "__cuda_array_interface__")
        values = torch.as_tensor(values) if on_a_device else _from_numpy(_as_array(values, name))
    if values.is_nested or values.is_meta or values.is_quantized:
        kind = "nested" if values.is_nested else "meta" if values.is_meta else "quantized"
        raise TypeError(f"{name} is a {kind} tensor. Pass a plain one that holds its values.")
    if values.layout != torch.strided:
        raise TypeError(f"{name} is sparse, and must be dense. Pass {name}.to_dense().")
    if values.is_complex():
        raise TypeError(f"{name} is complex. Pass real and imaginary parts as separate columns.")
    if type(values).__name__ == "DTensor":
        raise TypeError(f"{name} is a DTensor. Pass {name}.to_local(), with group=.")
    values = values.detach()
    if type(values) is not Tensor:  # in torch 2.4, a plain one is refused under a dispatch mode
        values = values.as_subclass(Tensor)
    if values.dtype in _USUAL:
        return values
    return values.float() if values.dtype.itemsize <= 2 else values.double()


def _stack(rows: list[Any] | tuple[Any, ...], name: str) -> Tensor:
    try:
        return torch.stack([row.detach() for row in rows])
    except (AttributeError, RuntimeError) as error:
        message = f"{name} is a list of tensors that do not stack. Join them with torch.cat."
        raise ValueError(message) from error


def _as_array(values: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Fill them, or drop their rows.")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"The rows of {name} differ in length. Make them all alike.") from error
    if array.dtype.kind in "biufc":
        return array
    if array.dtype.kind == "O" and array.ndim:
        return _from_objects(array, getattr(values, "columns", None), name)
    found = f"holds {array.dtype.name}" if array.ndim else f"is of type {type(values).__name__}"
    raise TypeError(f"{name} {found}. Pass a tensor, an array, a data frame or lists of numbers.")


def _from_objects(array: np.ndarray, columns: Any, name: str) -> np.ndarray:
    """Data frames with mixed or nullable columns come this way."""
    for position, value in np.ndenumerate(array):
        if isinstance(value, str | bytes) or not (np.isscalar(value) or _is_number(value)):
            column = position[-1] if columns is None else repr(columns[position[-1]])
            where = f"row {position[0]}" + (f", column {column}" if array.ndim > 1 else "")
            raise TypeError(f"{name} has {value!r:.40} in {where}. Pass numbers only.")
    return array.astype(np.float64)


def _is_number(value: Any) -> bool:
    return hasattr(value, "__float__") and np.ndim(value) == 0 and not hasattr(value, "__len__")


def _from_numpy(array: np.ndarray) -> Tensor:
    """torch takes neither foreign byte orders, long doubles, nor negative or uneven strides."""
    if array.dtype.kind == "c":
        return torch.empty(0, dtype=torch.complex64, device="cpu")
    awkward = any(stride < 0 or stride % array.itemsize for stride in array.strides)
    if awkward or not array.dtype.isnative or array.itemsize > 8 or not array.flags.aligned:
        array = array.astype(f"{array.dtype.kind}{min(array.itemsize, 8)}", order="C")
    # torch warns of read-only memory, though nothing here writes to it. Hide the flag.
    interface = array.__array_interface__ | {"data": (array.ctypes.data, False)}
    return torch.from_numpy(np.asarray(SimpleNamespace(__array_interface__=interface, base=array)))
