"""The arguments of a fit, and their checks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkmu._compute import backends
from torchkmu._compute.hardware import Hardware
from torchkmu._compute.rows import unit_length
from torchkmu._compute.team import Team
from torchkmu._entry import options
from torchkmu._entry.arrays import as_tensor
from torchkmu._entry.memory import Memory
from torchkmu._entry.result import Progress
from torchkmu._entry.survey import MAX_CENTERS, Survey, checked_peak, shaped, survey
from torchkmu._search.seeding import SEEDINGS
from torchkmu._search.settings import EFFORTS, Settings

# A given center is taken to be at most this many times as far out as the rows.
MAX_INIT_RATIO = 2.0**100


@dataclass(frozen=True)
class Request:
    """The arguments of a fit, as they came. The defaults are those of the paper's four."""

    X: Any
    k: Any
    init: Any
    n_init: Any
    retries: Any
    metric: Any
    weights: Any
    seed: Any
    jumps: bool = True
    paper: bool = True
    effort: Any = None
    max_time: Any = None
    device: Any = None
    memory_limit: Any = None
    group: Any = None
    progress: Any = False
    callback: Callable[[Progress], Any] | None = None


class Job(NamedTuple):
    """A request that has passed the checks.

    Attributes:
        init: The given centers, if any. For the search, they are made (B * k, d), as rows are.
        dtype: The float type of the result.
        peak: The largest magnitude in the rows and in `init`.
    """

    found: Survey
    k: int
    settings: Settings
    init: Tensor | None
    spherical: bool
    dtype: torch.dtype
    peak: float
    seed: int
    max_time: float
    hardware: Hardware
    memory: Memory


def checked(request: Request, team: Team) -> Job:
    """The job that all ranks agree on. If the checks fail on one rank, all raise."""
    try:
        job = _check(request, alone=team.size == 1)
    except Exception as error:
        team.collect(f"{type(error).__name__}: {error}")
        raise
    found = job.found
    terms = {"k": job.k, "d": found.data.shape[1], "B": found.problems, "metric": request.metric}
    terms |= {name: getattr(request, name) for name in ("effort", "n_init", "retries")}
    terms["device"] = job.hardware.device.type
    terms["init"] = request.init if job.init is None else "given centers"
    mine = (terms, found.n, job.peak, job.seed, job.dtype)
    everyone: list[Any] = team.collect(mine)
    for rank, theirs in enumerate(everyone):
        if isinstance(theirs, str):
            raise ValueError(f"The fit failed on rank {rank}. {theirs}")
    all_terms, sizes, peaks, seeds, dtypes = zip(*everyone, strict=True)
    for name in terms:
        if len(set(values := [their[name] for their in all_terms])) > 1:
            raise ValueError(f"The ranks differ in {name}: {values}. Pass the same on all.")
    _check_enough_rows(job.k, sum(sizes))
    peak = max(peaks)
    if (init := job.init) is not None:
        init = _in_reach(init, peak, job.spherical)
        peak = max(peak, team.most(float(init.abs().max())))
    dtype = reduce(torch.promote_types, dtypes)
    return job._replace(init=init, dtype=dtype, peak=peak, seed=seeds[0])


def _check(request: Request, alone: bool) -> Job:
    """The checks that one rank can make alone. The cheap ones come first."""
    k = options.whole("k", request.k, 1)
    spherical = options.choice("metric", request.metric, options.METRICS) == "cosine"
    backends.forced()
    settings = _settings(request)
    max_time = options.amount("max_time", request.max_time, "seconds")
    limit = options.amount("memory_limit", request.memory_limit, "bytes")
    if request.callback is not None and not callable(request.callback):
        raise TypeError(f"callback must be a function, but it is {request.callback!r:.60}.")
    if request.progress not in (None, True, False):
        raise TypeError(
            f"progress must be True, False or None, but it is {request.progress!r:.60}."
        )
    X = shaped(request.X)
    if alone:
        _check_enough_rows(k, X.shape[-2])
    if (centers := X.shape[:-2].numel() * k) > MAX_CENTERS:
        raise ValueError(
            f"{centers:,} centers are above the limit of {MAX_CENTERS:,}. "
            "Lower k, or fit fewer problems at once."
        )
    hardware = Hardware.of(options.device_of(request.device, X.device))
    memory = Memory.of(X.shape, k, limit).to_search(hardware)
    init = None if isinstance(request.init, str) else _centers(request.init, X, k)
    found = survey(X, request.weights, spherical=spherical, mask_zero_rows=spherical)
    dtype = hardware.wide if found.needs_float64 else torch.float32
    seed = options.seed_of(request.seed)
    return Job(
        found, k, settings, init, spherical, dtype, found.peak, seed, max_time, hardware, memory
    )


def _settings(request: Request) -> Settings:
    base = (
        Settings() if request.paper else EFFORTS[options.choice("effort", request.effort, EFFORTS)]
    )
    if isinstance(request.init, str):
        base = replace(base, seeding=options.choice("init", request.init, SEEDINGS))
    retries = options.whole("retries", request.retries, 0) if request.jumps else None
    return replace(base, n_init=options.whole("n_init", request.n_init, 1), retries=retries)


def _centers(init: Any, X: Tensor, k: int) -> Tensor:
    centers, shape = as_tensor(init, "init"), (*X.shape[:-2], k, X.shape[-1])
    if centers.shape not in (shape, shape[-2:]):
        raise ValueError(
            f"init has shape {tuple(centers.shape)}, but k={k} and X need {shape}. "
            "Pass one row for each center."
        )
    checked_peak(centers, "init")
    return centers.expand(shape)


def _in_reach(init: Tensor, peak: float, spherical: bool) -> Tensor:
    """Given centers are made unit for cosine, or else drawn in until one scale holds them too."""
    init, reach = init.cpu().to(torch.float64, copy=True), MAX_INIT_RATIO * peak
    return unit_length(init) if spherical else init.clamp_(-reach, reach)


def _check_enough_rows(k: int, n: int) -> None:
    if k > n:
        raise ValueError(f"k={k} needs at least {k} rows, but X has {n}. Gather more, or lower k.")
