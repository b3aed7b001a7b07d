"""A few tight clusters with most of the rows, as of padding, silence, or the core of heavy tails.

They make the mean size say nothing of the other clusters, which are those that steps can improve.
"""

import numpy as np
import torch

from torchkmu._search.clusters import Clusters

# A crowd is in clusters of this many times the mean size, and has over this share of the rows.
LARGE, MOST = 8, 0.5
# Its rows have at most this share of the others' mean error. If not, it has only had short seeds.
TIGHTNESS = 0.5


def shares_outside(clusters: Clusters) -> np.ndarray:
    """The share of each problem's rows that have a weight and are in no crowd. Shape (B,)."""
    rows = clusters.rows
    tables = torch.stack([clusters.count, clusters.mass, clusters.errors()])
    tables = tables.view(3, rows.problems, -1)
    sizes, totals = tables[0], tables.sum(2)
    large, counted, k = sizes > LARGE * sizes.mean(1, keepdim=True), totals[0], sizes.shape[1]
    of_rows, of_mass, of_errors = (tables * large).sum(2) / totals
    tight = of_errors * (1 - of_mass) < TIGHTNESS * of_mass * (1 - of_errors)
    outside = (counted * (1 - of_rows)).clamp_(min=k)
    counts = outside.where(tight & (of_rows > MOST), counted)
    return rows.team.agree(counts).cpu().double().numpy() / rows.total
