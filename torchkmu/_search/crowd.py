"""A few tight clusters with most of the rows, as of padding, silence, or the core of heavy tails.

They make the mean size say nothing of the other clusters, which are those that steps can improve.
"""

from torchkmu._search.clusters import Clusters

# A crowd is in clusters of this many times the mean size, and has over this share of the rows.
LARGE, MOST = 8, 0.5
# Its rows have at most this share of the others' mean error. If not, it has only had short seeds.
TIGHTNESS = 0.5


def share_outside(clusters: Clusters) -> float:
    """The share of the rows that are in no crowd, in the problem with the most of those."""
    rows = clusters.rows
    counts = clusters.count.view(rows.problems, -1)
    size = rows.total / counts.shape[1]
    large = counts > LARGE * size
    if (share := float((counts * large).sum(1).min()) / rows.total) <= MOST:
        return 1.0
    tables = (t.view_as(counts) for t in (clusters.errors(), clusters.mass))
    of_errors, of_mass = ((table * large).sum(1) / table.sum(1) for table in tables)
    tight = of_errors * (1 - of_mass) < TIGHTNESS * of_mass * (1 - of_errors)
    return max(1 - share, 1 / size) if rows.team.agree(tight.byte()).all() else 1.0
