"""The paper's data set A, which a formula gives exactly."""

import numpy as np


def problem_a() -> np.ndarray:
    """6 x 6 blocks of 6 x 6 points in the unit square. (1296, 2), float64.

    Problem A-n asks for n centers a block. The least SSE is 35/24 at k=36, and 1/3 at k=144.
    """
    block, point = np.divmod(np.arange(36), 6)
    ticks = (12 * block + point + 3.5) / 72
    return np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=-1).reshape(-1, 2)
