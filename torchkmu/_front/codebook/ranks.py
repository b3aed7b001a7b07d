"""The ranks compare notes before the first fit, so that they go on together or fail together."""

from typing import Any, NamedTuple

from torchkmu._entry.options import team_of


class Share(NamedTuple):
    """What one rank, or all of them, brought."""

    rows: int
    batches: int
    fingerprint: str


def total_share(mine: Share, group: Any) -> Share:
    """The sum over ranks. Raises if another rank failed, or holds a different module."""
    shares = _exchange(mine, group)
    for rank, share in enumerate(shares):
        if isinstance(share, str):
            raise ValueError(f"init_codebook failed on rank {rank} of the group. {share}")
    if len({share.fingerprint for share in shares}) > 1:
        raise ValueError(
            "The ranks' modules differ in their codebooks' shape, type or metric, or in their "
            "projection weights. Wrap the model in DistributedDataParallel first, which copies "
            "the weights of rank 0 to the others."
        )
    return mine._replace(rows=sum(s.rows for s in shares), batches=sum(s.batches for s in shares))


def report_failure(error: Exception, group: Any) -> None:
    """Stand in for `total_share` on a rank that cannot go on."""
    _exchange(f"{type(error).__name__}: {error}", group)


def _exchange(note: Share | str, group: Any) -> list[Any]:
    return team_of(group, None, None).collect(note)
