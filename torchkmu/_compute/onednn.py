"""CPU products by way of oneDNN, through operators that torch does not promise to keep.

Each is tried once on values with a known answer, and is not used if that goes wrong.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

# oneDNN compiles and keeps a kernel for each new shape. So the count of rows is rounded up to a
# multiple of this, and to so many leading bits.
ROWS, LEADING_BITS = 128, 3
# The processor multiplies unsigned bytes by signed ones. Given two signed sides, oneDNN corrects
# for that at each call and on one thread, so rows are kept unsigned, with this for zero.
ZERO = 128


def is_on() -> bool:
    return torch.backends.mkldnn.is_available() and bool(torch.backends.mkldnn.enabled)


def float_product(x: Tensor, c: Tensor) -> Tensor:
    """`x @ c.T` in float32. It beats `torch.mm` on processors that MKL neglects."""
    linear = _is_precise("matmul") and _float_product_works(_linear)
    return (_linear if linear else _convolution)(_padded(x), c)[: len(x)]


def has_float_product() -> bool:
    return is_on() and _is_precise("conv") and _float_product_works(_convolution)


def _linear(x: Tensor, c: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(x, c, None, "none", [], "")


def _convolution(x: Tensor, c: Tensor) -> Tensor:
    """A call costs more, but `set_float32_matmul_precision` does not make it round to bfloat16."""
    image = x.view(1, -1, 1, x.shape[1]).permute(0, 3, 1, 2)
    filters = c.view(-1, 1, 1, x.shape[1]).permute(0, 3, 1, 2)
    out = torch.mkldnn_convolution(image, filters, None, (0, 0), (1, 1), (1, 1), 1)
    return out.permute(0, 2, 3, 1)[0, :, 0]


def _is_precise(operator: str) -> bool:
    setting = getattr(torch.backends.mkldnn, operator, None)
    return getattr(setting, "fp32_precision", "none") in ("none", "ieee")


def int8_multiplier(c: Tensor, factors: Tensor) -> Callable[[Tensor], Tensor]:
    """The function from uint8 x to `(x - ZERO) @ c.T * factors`. |c| is at most `int8_levels`."""
    packed = torch.ops.onednn.qlinear_prepack(c, [8 * ROWS, c.shape[1]])
    zeros = factors.new_zeros(len(c), dtype=torch.int64)
    bias = c.sum(1, dtype=torch.int32) * factors * -ZERO
    return lambda x: torch.ops.onednn.qlinear_pointwise(
        _padded(x), 1.0, 0, packed, factors, zeros, bias, 1.0, 0, torch.float32, "none", [], ""
    )[: len(x)]


def has_int8_product() -> bool:
    return is_on() and int8_levels() > 0


@cache
def int8_levels() -> int:
    """The largest value in c that is multiplied rightly. Without VNNI, sums of pairs saturate."""
    if torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        return 0  # elsewhere the product may be a plain loop, far slower than a float one
    x = torch.full((64, 64), ZERO + 127, dtype=torch.uint8, device="cpu")
    ones = torch.ones(64, dtype=torch.float32, device="cpu")
    for levels in (127, 63):
        c = torch.full_like(x, -levels, dtype=torch.int8)
        if _gives(-64 * 127 * levels, lambda c=c: int8_multiplier(c, ones)(x)):
            return levels
    return 0


@cache
def _float_product_works(product: Callable[[Tensor, Tensor], Tensor]) -> bool:
    x = torch.full((64, 64), 1 + 2**-10, dtype=torch.float32, device="cpu")
    return _gives(64 * (1 + 2**-10), lambda: product(x, torch.ones_like(x)))


def _gives(answer: float, product: Callable[..., Tensor]) -> bool:
    try:
        return bool((product() == answer).all())
    except (AttributeError, RuntimeError, TypeError):
        return False


def _padded(x: Tensor) -> Tensor:
    missing = -len(x) % max(ROWS, 1 << max(len(x).bit_length() - LEADING_BITS, 0))
    return torch.nn.functional.pad(x, (0, 0, 0, missing)) if missing else x
