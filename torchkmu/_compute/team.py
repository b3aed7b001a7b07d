"""The processes that share a fit. Each holds some rows, and all hold the same centers."""

import os
import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")

# A core that has slept through an exchange is slow to get going again, and one that spins holds up
# the threads that carry the message. So for the first seconds of a wait, a rank takes short naps.
POLLING_SECONDS, NAP_SECONDS = 0.1, 1e-4
# float32 cannot count past 2^24, so a count travels among floats as two digits in this base.
BASE = 1 << 12


class Team:
    """One process on its own: there is nothing to exchange."""

    rank = 0
    size = 1

    def sum(self, values: Tensor) -> Tensor:
        """The sum over ranks. Like `min` and `agree`, it may overwrite its argument."""
        return values

    def min(self, values: Tensor) -> Tensor:
        return values

    def agree(self, values: Tensor) -> Tensor:
        """The first rank's values. Ranks on different processors may round differently."""
        return values

    def counts(self, *numbers: int) -> list[int]:
        """The sums over ranks of numbers on the host."""
        return list(numbers)

    def sum_and_counts(
        self, values: Tensor, dtype: torch.dtype, *numbers: int
    ) -> tuple[Tensor, list[int]]:
        """Both in one message of `dtype`, since each means a wait. `values` is not overwritten."""
        return values, list(numbers)

    def least(self, number: float) -> float:
        return number

    def most(self, number: float) -> float:
        return -self.least(-number)

    def collect(self, item: T) -> list[T]:
        """Every rank's item. For small Python objects."""
        return [item]


class Ranks(Team):
    """The ranks of a torch.distributed process group."""

    def __init__(self, group: Any, gpu: torch.device | None) -> None:
        """`gpu` is where this rank computes, if that is a CUDA device."""
        self.group = group
        self.rank = dist.get_rank(group)
        self.size = dist.get_world_size(group)
        # NCCL carries only tensors on the rank's own GPU, and gloo is surest with host tensors.
        self.has_nccl = "nccl" in dist.get_backend(group)
        only_nccl = self.has_nccl and "gloo" not in dist.get_backend(group)
        self.carrier = (gpu or torch.device("cuda")) if only_nccl else torch.device("cpu")

    def sum(self, values: Tensor) -> Tensor:
        return self._exchange(dist.all_reduce, values, dist.ReduceOp.SUM)

    def min(self, values: Tensor) -> Tensor:
        return self._exchange(dist.all_reduce, values, dist.ReduceOp.MIN)

    def agree(self, values: Tensor) -> Tensor:
        return self._exchange(dist.broadcast, values, dist.get_global_rank(self.group, 0))

    def counts(self, *numbers: int) -> list[int]:
        return self.sum(torch.tensor(numbers, device=self.carrier)).tolist()

    def sum_and_counts(
        self, values: Tensor, dtype: torch.dtype, *numbers: int
    ) -> tuple[Tensor, list[int]]:
        size, digits = values.numel(), [d for number in numbers for d in divmod(number, BASE)]
        message = values.new_empty(size + len(digits), dtype=dtype)
        message[:size], message[size:] = values.flatten(), message.new_tensor(digits)
        message = self.sum(message)
        counts = [BASE * high + low for high, low in message[size:].view(-1, 2).long().tolist()]
        return message[:size].view_as(values), counts

    def least(self, number: float) -> float:
        return float(self.min(torch.tensor(number, dtype=torch.float64, device=self.carrier)))

    def collect(self, item: T) -> list[T]:
        items = [item] * self.size
        on_gpu = torch.cuda.device(self.carrier) if self.carrier.type == "cuda" else nullcontext()
        with on_gpu, torch.inference_mode(False):  # torch 2.4's gloo cannot fill inference tensors
            dist.all_gather_object(items, item, self.group)
        return items

    def _exchange(self, collective: Callable[..., Any], values: Tensor, argument: Any) -> Tensor:
        stays = values.is_cuda and self.has_nccl
        message = (values if stays else values.to(self.carrier)).contiguous()
        if message.is_cpu and os.name == "posix":  # a nap on Windows can take milliseconds
            _poll(collective(message, argument, self.group, async_op=True))
        else:
            collective(message, argument, self.group)
        return message.to(values.device)


def _poll(work: Any) -> None:
    until = time.monotonic() + POLLING_SECONDS
    while not work.is_completed() and time.monotonic() < until:
        time.sleep(NAP_SECONDS)
    work.wait()  # which also raises, if the exchange has failed
