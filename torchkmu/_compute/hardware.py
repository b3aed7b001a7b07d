"""What kind of device a fit runs on, as far as the choice of method depends on it."""

import os
from dataclasses import dataclass

import numpy as np
import torch

# On a CPU, a tile of distances should stay in cache between the product and the reductions.
CPU_TILE_BYTES = 4 << 20
# On a GPU, each tile costs a handful of launches, so tiles should be few.
GPU_TILE_BYTES = 512 << 20
# The most arrays of a tile's size that are alive at once.
TILES_ALIVE = 8
# Just under the largest block that glibc learns to keep. It is never touched.
LARGEST_REUSED_BYTES = 30 << 20
# A table of centers is large from here on.
LARGE_TABLE_BYTES = 8 << 20
# For each float type: the integer type of its size, and its exponent's bits, which spell infinity.
BITS = {torch.float32: (torch.int32, 0x7F8 << 20), torch.float64: (torch.int64, 0x7FF << 52)}


@dataclass(frozen=True)
class Hardware:
    """A device and its traits.

    Attributes:
        gpu: Arithmetic is cheap, while host reads and launches are dear.
        wide: The widest float that the device has.
        unordered_adds: Float `index_add` gives different bits from run to run, and int64 is there
            to stand in for it.
    """

    device: torch.device
    gpu: bool
    wide: torch.dtype
    unordered_adds: bool

    @staticmethod
    def of(device: torch.device) -> "Hardware":
        wide = torch.float32 if device.type == "mps" else torch.float64
        return Hardware(device, device.type != "cpu", wide, device.type == "cuda")

    @property
    def has_large_caches(self) -> bool:
        """Whether two cores' own caches hold half a tile. Most with AVX-512 have 1 MB or more."""
        return self.device.type == "cpu" and torch.backends.cpu.get_cpu_capability() == "AVX512"

    def prepare(self) -> None:
        """glibc hands freed blocks back to the system, and faults them in anew for the next tile,
        unless it has once freed a larger one. That can double the time of a fit."""
        if self.device.type == "cpu":
            np.empty(LARGEST_REUSED_BYTES, np.uint8)

    def large_empty(self, shape: tuple[int, ...], dtype: torch.dtype) -> torch.Tensor:
        """NumPy asks Linux for huge pages, which are several times quicker to fill than torch's."""
        if self.device.type != "cpu":
            return torch.empty(shape, dtype=dtype, device=self.device)
        return torch.from_numpy(np.empty(shape, f"i{dtype.itemsize}")).view(dtype)

    def large_copy(self, rows: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
        """One without gaps. A third axis keeps torch from transposing on a single thread."""
        return self.large_empty((1, *rows.shape), dtype).copy_(rows[None])[0]

    def table_like(self, like: torch.Tensor) -> torch.Tensor:
        """Uninitialized. A large one is the start of a block too large for glibc to keep.

        In its heap, the tables that each step replaces would leave holes that add up.
        """
        if self.device.type != "cpu" or like.nbytes < LARGE_TABLE_BYTES:
            return torch.empty_like(like)
        size = max(like.numel(), 2 * LARGEST_REUSED_BYTES // like.itemsize)
        return self.large_empty((size,), like.dtype)[: like.numel()].view_as(like)

    def free_bytes(self) -> int | None:
        """The most memory that there is to allocate, where the device tells."""
        if self.device.type == "cpu" and hasattr(os, "sysconf"):
            return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if self.device.type != "cuda":
            return None
        spare = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        return torch.cuda.mem_get_info(self.device)[0] + spare

    def tile_bytes(self, room: int) -> int:
        """A power of two, so that a small change in `room` does not change the arithmetic."""
        largest = GPU_TILE_BYTES if self.gpu else CPU_TILE_BYTES
        return min(largest, 1 << (max(room // TILES_ALIVE, 1).bit_length() - 1))
