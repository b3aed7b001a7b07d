"""Whether rows fill a few dimensions evenly, however many columns they have.

Jumps and Hartigan's rule gain little there, so the error depends on how far the steps get. And few
rows lie near a border, so steps that go by the share of rows that move would end too soon.
"""

from torchkmu._compute.indexing import take
from torchkmu._compute.nearest import Nearest
from torchkmu._compute.rows import Rows

# In D dimensions, a row's center is usually nearer than its runner-up by about 1 / D of the way.
# These shares are of two to seven. Between distinct groups it is more.
MIN_LEAD, MAX_LEAD = 0.115, 0.5
# The density is even unless a quarter of the rows are this many times as far from their runner-ups
# as another quarter.
UNEVEN = 1.55
# In clusters of fewer rows than this, Hartigan's rule gains enough.
MIN_ROWS_PER_CENTER = 28
# This many rows tell.
MEASURED_ROWS = 1024


def is_smooth(rows: Rows, k: int, near: Nearest) -> bool:
    """In most problems and shards. `near` is from a search of all rows.

    A GPU's steps are not lazy, and move enough rows as they are.
    """
    if rows.hardware.gpu or rows.total < MIN_ROWS_PER_CENTER * k:
        return False
    index, votes = rows.glance(MEASURED_ROWS), 0
    if m := index.shape[1]:
        first, second = (take(t, index).sqrt_() for t in (near.first, near.second))
        lead, ways = (1 - first / second).sort(1).values[:, m // 2], second.sort(1).values
        even = ways[:, 3 * m // 4] < UNEVEN * ways[:, m // 4]
        votes = int((even & (lead > MIN_LEAD) & (lead < MAX_LEAD)).sum())
    votes, voters = rows.team.counts(m * votes, m * rows.problems)
    return 2 * votes > voters
