"""The modes that torch and NumPy keep for each thread: the caller's, and those of a fit."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
import torch


@dataclass(frozen=True)
class Modes:
    """The defaults are those of a fit. `autocast` has the kinds of device that it is on for."""

    device: torch.device
    inference: bool = True
    grad: bool = False
    autocast: frozenset[str] = frozenset()

    @staticmethod
    def now(device: torch.device) -> "Modes":
        autocast = frozenset(filter(torch.is_autocast_enabled, _kinds(device)))
        return Modes(device, torch.is_inference_mode_enabled(), torch.is_grad_enabled(), autocast)

    @contextmanager
    def applied(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode(self.inference))
            stack.enter_context(torch.set_grad_enabled(self.grad))
            stack.enter_context(np.errstate(under="ignore"))
            for kind in self.autocast ^ Modes.now(self.device).autocast:
                stack.enter_context(torch.autocast(kind, enabled=kind in self.autocast))
            if self.device.type == "cuda":
                stack.enter_context(torch.cuda.device(self.device))
            yield


def _kinds(device: torch.device) -> Iterator[str]:
    return filter(torch.amp.is_autocast_available, {"cpu", device.type})
