"""The moving averages of a vector-quantize-pytorch codebook.

Each training step rebuilds the codes as `embed_avg / cluster_size`, and then replaces those whose
size is too small. Codes that are written without both averages do not outlast it.
"""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

# A rare code is missing from many a batch. It may miss this many before it counts as dead.
GRACE_STEPS = 3
# The size of a code that no row chose: it must not be zero, since the update divides by it.
SMALLEST_SIZE = 0.1
# Half-precision averages are kept this far below overflow, to leave room for the next update.
HEADROOM = 4


def install_codes(codebook: Any, centers: Tensor, hits: Tensor) -> None:
    """Set the state that training would have reached, had it always had these codes."""
    sizes = hits.to(centers)
    if codebook.use_ddp and dist.is_initialized():  # a step then adds up the batches of all ranks
        sizes = sizes * dist.get_world_size()
    sizes = sizes.clamp(min=SMALLEST_SIZE).maximum(_size_that_survives(codebook, sizes))
    largest = (sizes * centers.abs().amax(-1).clamp(min=1)).max()
    sizes = sizes / (largest / torch.finfo(codebook.embed_avg.dtype).max * HEADROOM).clamp(min=1)

    codebook.embed.copy_(centers)
    codebook.cluster_size.copy_(sizes)
    codebook.embed_avg.copy_(centers * codebook.cluster_size[..., None])
    codebook.initted.fill_(True)


def _size_that_survives(codebook: Any, sizes: Tensor) -> Tensor:
    """A size that is still above the dead-code threshold after `GRACE_STEPS` without a hit."""
    # Older releases of the library have a fixed threshold. Newer ones take a share of the mean
    # size, and raising the small sizes raises that mean.
    fixed = getattr(codebook, "threshold_ema_dead_code", 0)
    share = getattr(codebook, "dead_code_threshold_ratio", 0)
    threshold = fixed + sizes.mean(-1, keepdim=True) * share / (1 - share)
    left = codebook.decay**GRACE_STEPS
    return 1.01 * threshold / left if left else threshold  # the 1% is for rounding
