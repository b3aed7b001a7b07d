"""A split that gives a few far rows a center of their own.

A principal split cuts a cluster through its middle. A few far rows then stay with half of the
others, whose mean they barely move, and no number of steps sets them apart.
"""

from dataclasses import replace

from torch import Tensor

from torchkmu._compute.indexing import index_of, take
from torchkmu._compute.offsets import Offsets
from torchkmu._compute.rows import square_norm
from torchkmu._compute.sums import least_by_label, sum_by_label
from torchkmu._search.run import Run

# A far row has this many times the mean error of its cluster's rows.
FAR = 3
# Steps add to a principal split's gain, but hardly to this one's. So it must win by this factor.
EDGE = 1.5


def set_far_rows_apart(
    run: Run, sample: Offsets, distances: Tensor, usual: Tensor, offsets: Tensor, gains: Tensor
) -> None:
    """Overwrite the `offsets` (m, 2, d) and `gains` of the splits that this kind beats.

    The sample's rows have these squared `distances`, and those of its m clusters a `usual` one.
    """
    rows, owners = run.rows, sample.owners
    errors = (sample.weights * distances).mul_(distances > take(FAR * usual, owners))
    most = rows.team.sum(sum_by_label(owners, errors, len(gains), rows.hardware))
    hopeful = rows.team.agree((most > EDGE * gains).byte())
    if not len(which := index_of(hopeful)):
        return
    kept = index_of(errors * take(hopeful, owners) > 0)
    places = take(hopeful.cumsum(0) - 1, owners)
    index, weights, places, errors = (
        take(t, kept) for t in (sample.index, sample.weights, places, errors)
    )
    far = Offsets(rows, index, weights, take(sample.centers, which), places)
    means, masses = _around(far, _drawn(far, errors, run))
    saved = masses * square_norm(means)
    wins = index_of(saved > EDGE * gains[which])
    which = which[wins]
    offsets[which, 0], offsets[which, 1], gains[which] = means[wins], 0, saved[wins]


def _drawn(far: Offsets, errors: Tensor, run: Run) -> Tensor:
    """The offset of one row of each cluster, drawn by error: the farthest may be a lone one."""
    rows, m = run.rows, len(far.centers)
    clocks = run.chance.uniform(errors).log_().neg_().div_(errors)
    earliest = rows.team.min(least_by_label(far.owners, clocks, m))
    won = index_of(clocks == take(earliest, far.owners))
    owners = take(far.owners, won)
    offsets = rows.read(take(far.index, won)) - take(far.centers, owners)
    return rows.team.sum(sum_by_label(owners, offsets, m, rows.hardware))


def _around(far: Offsets, points: Tensor) -> tuple[Tensor, Tensor]:
    """The mean offset and the mass of the rows that are nearer to a point than to its center."""
    both = replace(far, centers=far.centers + points / 2).sides(points)
    sums, masses = (far.rows.team.sum(sides[1::2]) for sides in both)
    return sums / masses[:, None] + points / 2, masses
