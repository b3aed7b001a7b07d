"""Checks of the options of a fit. Each returns the value in the form that the fit uses."""

import math
from collections.abc import Collection
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import torch
import torch.distributed as dist

from torchkmu._compute.team import Ranks, Team

METRICS = ("euclidean", "cosine")


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r:.60} is unknown. Use {', '.join(map(repr, choices))}.")
    return value


def whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, torch.Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an int, but it is {value!r:.60}.")
    if int(value) < least:
        raise ValueError(f"{name}={value} is too small. It must be at least {least}.")
    return int(value)


def amount(name: str, value: Any, unit: str) -> float:
    """None stands for no limit."""
    if value is None:
        return math.inf
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number of {unit} or None, but it is {value!r:.60}.")
    if not float(value) >= 0:
        raise ValueError(f"{name}={value} is not a number of {unit}. Pass one from 0 up, or None.")
    return float(value)


def seed_of(seed: Any) -> int:
    if seed is None or isinstance(seed, torch.Generator):
        device = "cpu" if seed is None else seed.device
        return int(torch.randint(2**63 - 1, (), generator=seed, device=device))
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise TypeError(f"seed must be an int, a torch.Generator or None, but it is {seed!r:.60}.")
    if not -(2**63) <= int(seed) < 2**64:
        raise ValueError("seed does not fit in 64 bits. Pass a smaller one.")
    return int(seed)


def device_of(device: Any, default: torch.device) -> torch.device:
    """With its index filled in."""
    if device is None:
        return default
    try:
        found = torch.empty(0, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        message = (
            f"device={device!r} cannot be used: {reason:.200}. Leave it out to work where X is."
        )
        raise ValueError(message) from None
    if found.type == "meta":
        raise ValueError("device='meta' cannot compute. Leave it out to work where X is.")
    return found


def team_of(group: Any, X: Any, device: Any) -> Team:
    if group is None:
        return Team()
    if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
        raise TypeError(
            f"group must be a process group that this rank is in, but it is {group!r:.60}. "
            "Call torch.distributed.init_process_group, then pass torch.distributed.group.WORLD."
        )
    home = X.device if isinstance(X, torch.Tensor) else torch.device("cpu")
    with suppress(ValueError):  # the team is needed first, to tell the other ranks of a bad device
        home = device_of(device, home)
    return Ranks(group, home if home.type == "cuda" else None)
