"""Which rows to search again, now that some centers have moved."""

from torch import Tensor

from torchkmu._compute.indexing import index_of
from torchkmu._search.partition import Partition
from torchkmu._search.run import Run
from torchkmu._search.work import search_work

# Below this much work a pass, searching all rows is quicker than choosing among them.
MIN_WORK = 5e6
# A center's drift counts in full in up to this many columns, where it is mostly along the line to a
# row. Among smooth rows it counts for at least this share.
FEW_COLUMNS, SMOOTH_CAUTION = 2, 0.6


def stale_rows(partition: Partition, run: Run) -> Tensor:
    """On a GPU it is all of them, since choosing would cost a second read."""
    rows, near = run.rows, partition.near
    if rows.hardware.gpu or search_work(rows, run.k) < MIN_WORK:
        return rows.index
    shift = partition.centers.new_empty(len(partition.centers))
    for part in rows.parts(shift, rows.d):
        shift[part] = (partition.centers[part] - partition.seen[part]).norm(dim=1)
    partition.drift += shift.index_select(0, near.labels).add_(shift.index_select(0, near.runners))
    partition.seen = partition.centers
    if run.settings.lazy:
        return _likely_movers(partition, run)
    return _possible_movers(partition, run, shift)


def _likely_movers(partition: Partition, run: Run) -> Tensor:
    """Rows whose two centers have moved far enough to close the gap between them."""
    gap = partition.near.second.sqrt().sub_(partition.near.first.sqrt())
    least = 1 if run.rows.d <= FEW_COLUMNS else SMOOTH_CAUTION if run.smooth else 0
    return index_of(gap < partition.drift * max(run.caution, least))


def _possible_movers(partition: Partition, run: Run, shift: Tensor) -> Tensor:
    """Rows whose two centers have moved at all, or have been passed by one that has."""
    rows, stale = run.rows, partition.drift > 0
    moved = index_of((shift > 0).view(rows.problems, -1).any(0))
    if 2 * len(moved) > run.k:
        stale.fill_(True)
    elif len(moved):
        centers = partition.centers.view(rows.problems, -1, rows.d)[:, moved].flatten(0, 1)
        stale |= run.finder.within(rows.index, centers, partition.near.second)
    return index_of(stale)
