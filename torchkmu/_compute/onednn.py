"""CPU products by way of oneDNN, through operators that torch does not promise to keep.

Each product comes as a linear layer and as a 1 x 1 convolution. An operator is tried once on values
with a known answer, and is not used if that goes wrong.
"""

import itertools
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

# oneDNN compiles and keeps a kernel for each new shape. So the count of rows is rounded up to a
# multiple of this, and to so many leading bits.
ROWS, LEADING_BITS = 128, 3
# Likewise the count of blocks, of which a tile can hold as few as this.
BLOCKS = 16
# A tile holds only a few long rows. Their multiple is less, so that it has at most these bytes.
PADDING_BYTES = 512 << 10
# The processor multiplies unsigned bytes by signed ones. Given two signed sides, oneDNN corrects
# for that at each call and on one thread, so rows are kept unsigned, with this for zero.
ZERO = 128
# The largest signed byte that is multiplied rightly. Without VNNI, sums of pairs saturate.
VNNI_LEVELS, OLDER_LEVELS = 127, 63
# With up to this many columns, `bmm` is the quicker float product, and adds in the same order.
SHORT_ROW = 34

Multiplier = Callable[[Tensor], Tensor]


def is_on() -> bool:
    return torch.backends.mkldnn.is_available() and bool(torch.backends.mkldnn.enabled)


def float_product(x: Tensor, c: Tensor) -> Tensor:
    """`x @ c.T` in float32. It beats `torch.mm` on processors that MKL neglects.

    A call of the convolution costs more, but `set_float32_matmul_precision` does not reach it.
    """
    linear = _linear_is_precise() and _float_works(_float_linear)
    return (_float_linear if linear else _float_convolution)(_padded(x), c)[: len(x)]


def block_product(x: Tensor, c: Tensor) -> Tensor:
    """`x @ c.mT` in float32 for many small blocks, to the same bits whatever the settings."""
    if _linear_is_precise() and _blocks_agree(*x.shape[1:], c.shape[1], torch.get_num_threads()):
        return x.bmm(c.mT)
    return _grouped_convolution(_padded(x, BLOCKS), _padded(c, BLOCKS))[: len(x)].contiguous()


def has_float_product() -> bool:
    return is_on() and _is_precise("conv") and _float_works(_float_convolution)


def bmm_can_stand_in() -> bool:
    """Whether it gives the bits of `float_product` for short rows, under the present settings."""
    return _linear_is_precise() and _bmm_agrees(torch.get_num_threads())


def int8_multiplier(c: Tensor, factors: Tensor) -> Multiplier:
    """The function from uint8 x to `(x - ZERO) @ c.T * factors`. |c| is at most `int8_levels`.

    Without VNNI the convolution is a tenth quicker.
    """
    convolve = int8_levels() == OLDER_LEVELS and _int8_works(_int8_convolution, OLDER_LEVELS)
    c = c.contiguous()  # the packing takes no notice of strides
    multiply = (_int8_convolution if convolve else _int8_linear)(c, factors)
    return lambda x: multiply(_padded(x))[: len(x)]


def has_int8_product() -> bool:
    return is_on() and int8_levels() > 0


def int8_levels() -> int:
    if torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        return 0  # elsewhere the product may be a plain loop, far slower than a float one
    return next((n for n in (VNNI_LEVELS, OLDER_LEVELS) if _int8_works(_int8_linear, n)), 0)


def _float_linear(x: Tensor, c: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(x, c, None, "none", [], "")


def _float_convolution(x: Tensor, c: Tensor) -> Tensor:
    filters = c.view(-1, 1, 1, x.shape[1]).permute(0, 3, 1, 2)
    return _as_rows(
        torch.mkldnn_convolution(_as_image(x), filters, None, (0, 0), (1, 1), (1, 1), 1)
    )


def _grouped_convolution(x: Tensor, c: Tensor) -> Tensor:
    """A group of channels for each block."""
    image, filters = _as_image(x.transpose(0, 1).flatten(1)), c.view(-1, c.shape[2], 1, 1)
    found = torch.mkldnn_convolution(image, filters, None, (0, 0), (1, 1), (1, 1), len(x))
    return _as_rows(found).unflatten(1, c.shape[:2]).transpose(0, 1)


def _int8_linear(c: Tensor, factors: Tensor) -> Multiplier:
    packed = torch.ops.onednn.qlinear_prepack(c, [8 * ROWS, c.shape[1]])
    weights = (packed, *_scaling(c, factors))
    return lambda x: torch.ops.onednn.qlinear_pointwise(
        x, 1.0, 0, *weights, 1.0, 0, torch.float32, "none", [], ""
    )


def _int8_convolution(c: Tensor, factors: Tensor) -> Multiplier:
    geometry, usual = ([1, 1], [0, 0], [1, 1], 1), [1, c.shape[1], 8 * ROWS, 1]
    packed = torch.ops.onednn.qconv_prepack(c[..., None, None], factors, 1.0, 0, *geometry, usual)
    weights = (packed, *_scaling(c, factors))
    return lambda x: _as_rows(
        torch.ops.onednn.qconv_pointwise(
            _as_image(x), 1.0, 0, *weights, *geometry, 1.0, 0, torch.float32, "none", [], ""
        )
    )


def _scaling(c: Tensor, factors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The scales and zero points of c, and a bias that takes `ZERO` off the rows."""
    zeros = factors.new_zeros(len(c), dtype=torch.int64)
    return factors, zeros, c.sum(1, dtype=torch.int32) * factors * -ZERO


def _as_image(x: Tensor) -> Tensor:
    """One pixel wide, with the columns for channels."""
    return x.view(1, -1, 1, x.shape[1]).permute(0, 3, 1, 2)


def _as_rows(image: Tensor) -> Tensor:
    return image[0, :, :, 0].T


def _padded(x: Tensor, multiple: int = ROWS) -> Tensor:
    affordable = max(1, PADDING_BYTES // (x.shape[-1] * x.itemsize))
    multiple = min(multiple, 1 << (affordable.bit_length() - 1))
    missing = -len(x) % max(multiple, 1 << max(len(x).bit_length() - LEADING_BITS, 0))
    return torch.nn.functional.pad(x, (0, 0) * (x.ndim - 1) + (0, missing)) if missing else x


def _linear_is_precise() -> bool:
    """Older versions of torch do not tell."""
    return hasattr(torch.backends.mkldnn, "matmul") and _is_precise("matmul")


def _is_precise(operator: str) -> bool:
    setting = getattr(torch.backends.mkldnn, operator, None)
    return getattr(setting, "fp32_precision", "none") in ("none", "ieee")


@cache
def _float_works(product: Callable[[Tensor, Tensor], Tensor]) -> bool:
    x = torch.full((ROWS, 64), 1 + 2**-10, dtype=torch.float32, device="cpu")
    return _gives(64 * (1 + 2**-10), lambda: product(x, torch.ones_like(x)))


@cache
def _bmm_agrees(threads: int) -> bool:
    """Odd sizes reach the kernels for the edges, which are the likeliest to add otherwise.

    Where the edges lie depends on how many `threads` share the product.
    """
    values = torch.arange(2 * ROWS * SHORT_ROW, dtype=torch.float32, device="cpu").cos_()
    x = values.view(1, -1, SHORT_ROW)
    true = _float_convolution(x[0], x[0])
    ends = itertools.product((2, 3, 31, 35, ROWS - 1, 2 * ROWS), (2 * ROWS - 1, 2 * ROWS))
    sizes = (size for pair in ends for size in (pair, pair[::-1]))
    return all(torch.equal(x[:, :m].bmm(x[:, :k].mT)[0], true[:m, :k]) for m, k in sizes)


@cache
def _blocks_agree(m: int, d: int, k: int, threads: int) -> bool:
    """With fewer blocks than `threads`, those can share one, and add otherwise."""
    most = max(BLOCKS, 1 << threads.bit_length())
    values = torch.arange(most * (m + k) * d, dtype=torch.float32, device="cpu").cos_()
    x, c = (t.contiguous() for t in values.view(most, -1, d).split([m, k], 1))
    true = _grouped_convolution(x, c)
    return all(torch.equal(x[:b].bmm(c[:b].mT), true[:b]) for b in (1, 2, 3, most))


@cache
def _int8_works(multiplier: Callable[[Tensor, Tensor], Multiplier], levels: int) -> bool:
    x = torch.full((ROWS, 64), ZERO + 127, dtype=torch.uint8, device="cpu")
    c, ones = torch.full_like(x, -levels, dtype=torch.int8), x.new_ones(ROWS, dtype=torch.float32)
    return _gives(-64 * 127 * levels, lambda: multiplier(c, ones)(x))


def _gives(answer: float, product: Callable[[], Tensor]) -> bool:
    try:
        return bool((product() == answer).all())
    except (AttributeError, RuntimeError, TypeError):
        return False
