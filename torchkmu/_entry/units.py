"""From the search's units back to the caller's."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Units:
    """The search saw rows times `gain`, and weights over `weight`. Results go to `device`."""

    problems: int
    batched: bool
    gain: float
    weight: float
    dtype: torch.dtype
    device: torch.device

    def points(self, points: Tensor) -> Tensor:
        return (points / self.gain).to(self.dtype)

    def centers(self, centers: Tensor) -> Tensor:
        return self.shaped(self.points(centers).unflatten(0, (self.problems, -1)))

    def sse(self, sse: np.ndarray) -> Tensor:
        values = torch.from_numpy(sse) / self.gain * self.weight / self.gain
        return values if self.batched else values[0]

    def shaped(self, values: Tensor) -> Tensor:
        """(B, ...) on the caller's device, with the first axis only if X had it."""
        values = values.to(self.device)
        return values if self.batched else values[0]
