"""The least entries of each row of a tile, and their columns.

Floats that are not negative order like their bits. With the column's number in the low bits, such a
key gives distance and label at once to `amin`, which is many times quicker than `min` or `topk`.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchkmu._compute.hardware import BITS

# `roughly_least` looks at the least key of each of this many groups of columns.
GROUPS = 128
# With up to this many columns, a CPU changes all of a row's keys sooner than it reaches one.
FEW_COLUMNS = 512
# The key of an infinite distance, for each type of key.
INFINITY = dict(BITS.values())

# From keys (B, m, k), which it may overwrite, to so many of each row's, in order: (count, B, m).
Pick = Callable[[Tensor, int], Tensor]


def low_bits(k: int) -> int:
    """The mask of the bits that hold the numbers of k columns."""
    return (1 << (k - 1).bit_length()) - 1


def numbered(values: Tensor, numbers: Tensor, low: int) -> Tensor:
    """Floats as keys, in place: their `low` bits give way to the `numbers`, of the keys' type."""
    return values.view(numbers.dtype).bitwise_and_(~low).bitwise_or_(numbers)


def least(keys: Tensor, count: int) -> Tensor:
    k, winners = keys.shape[2], [_lowest(keys)]
    if count == 2 <= k <= FEW_COLUMNS and keys.is_cpu:
        # The winner becomes the largest integer. The other keys wrap around, in the same order.
        shift = winners[0] - torch.iinfo(keys.dtype).max
        winners.append(_lowest(keys.sub_(shift.unsqueeze(2))).add_(shift))
    while len(winners) < count:
        keys.scatter_(2, (winners[-1] & low_bits(k)).long().unsqueeze(2), INFINITY[keys.dtype])
        winners.append(_lowest(keys))
    return torch.stack(winners)


def roughly_least(keys: Tensor, count: int) -> Tensor:
    """Quicker on a CPU. The first is right, but a later one can be passed over."""
    whole, rest = divmod(keys.shape[2], GROUPS)
    if whole < 2 or keys.dtype != torch.int32:  # see `_lowest`
        return least(keys, count)
    groups = keys[..., : whole * GROUPS].unflatten(2, (whole, GROUPS)).amin(2)
    groups[..., :rest].clamp_(max=keys[..., whole * GROUPS :])
    groups.numpy().sort(2)  # NumPy sorts short rows of integers several times sooner than torch
    return groups[..., :count].movedim(2, 0)


def _lowest(keys: Tensor) -> Tensor:
    """A CPU's `amin` of int64 costs as much for each row as some hundreds of columns do."""
    if keys.is_cpu and keys.dtype == torch.int64:
        return torch.from_numpy(keys.numpy().min(2))
    return keys.amin(2)
