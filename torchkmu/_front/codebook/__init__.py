"""`init_codebook`: read the batches, fit every stage, and only then write to the module."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from torchkmu._front.codebook.batches import read_rows
from torchkmu._front.codebook.ranks import Share, report_failure, total_share
from torchkmu._front.codebook.targets import Target, target_of
from torchkmu._front.stages import Stage, fit_shared_stages, fit_stages

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

# With fewer rows a code, the first stages of a chain learn the rows by heart. The later ones are
# then fitted to residuals far smaller than those of new rows.
CHAIN_ROWS_PER_CODE = 16


def init_codebook(
    module: nn.Module | nn.Parameter,
    X: Any,
    *,
    mask: Any = None,
    metric: str | None = None,
    effort: str = "balanced",
    seed: int | torch.Generator | None = None,
    group: "ProcessGroup | None" = None,
) -> None:
    """Fit a module's codebooks to its input, in place. After an error the module is unchanged.

    Args:
        module: An `nn.Embedding`, a (k, d) `nn.Parameter`, or vector-quantize-pytorch's
            `VectorQuantize`, `ResidualVQ` or `GroupedResidualVQ`.
        X: One batch as the module takes it, or a finite iterable of batches. A batch from an
            iterable may be a tuple, `(x, mask)` or `(x, labels)`.
        mask: For one batch: its shape without the feature axis, False where a row is padding.
        metric: "euclidean" or "cosine". By default the module's own, or else "euclidean".
        effort: As in `fit`.
        seed: As in `fit`.
        group: A process group. Each rank passes its own batches, and all get the same codes.
    """
    with _without_gradients():
        try:
            target = target_of(module, metric)
            rows, batches = read_rows(target, X, mask)
        except Exception as error:
            report_failure(error, group)  # or the other ranks would wait for this one
            raise
        total = total_share(Share(rows.shape[1], batches, target.fingerprint()), group)
        _check_enough(total.rows, target)

        method = fit_shared_stages if target.shared else fit_stages
        stages = method(rows, target.sizes, target.metric, effort=effort, seed=seed, group=group)
        _check_storable(stages, target)
        for index, stage in enumerate(stages):
            target.install(index, stage.centers, stage.counts / total.batches)


@contextmanager
def _without_gradients() -> Iterator[None]:
    try:
        with torch.no_grad():
            yield
    finally:
        # Autocast keeps its casts of parameters. Those made here have no graph, and would cut
        # their layers out of the caller's next backward pass; the codebook's own would be stale.
        torch.clear_autocast_cache()


def _check_enough(rows: int, target: Target) -> None:
    codes = max(target.sizes)
    if rows < codes:
        raise ValueError(
            f"A codebook of {codes} codes needs at least {codes} rows, but X has {rows} that are "
            "not masked. Pass more batches, as a list or any other iterable."
        )
    wanted = CHAIN_ROWS_PER_CODE * max(target.sizes[:-1], default=0)
    if rows < wanted and not target.shared:
        warnings.warn(
            f"X has {rows} rows, so few that the first residual stages leave little for the later "
            f"ones to learn from. Pass more batches, with {wanted} rows or more in all.",
            stacklevel=3,
        )


def _check_storable(stages: list[Stage], target: Target) -> None:
    dtype = target.weight.dtype
    largest = max(float(stage.centers.abs().max()) for stage in stages)
    if largest > torch.finfo(dtype).max:
        raise ValueError(
            f"The codes reach {largest:.3g}, which the module's {dtype} cannot hold. "
            "Scale the input down, or keep the codebook in a wider type."
        )
