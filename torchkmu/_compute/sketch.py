"""A random projection to a few columns, which keeps distances to within about a quarter."""

from dataclasses import replace

import torch
from torch import Tensor

from torchkmu._compute.draw import Chance
from torchkmu._compute.rows import Rows

COLUMNS = 32


class Sketch:
    """It is the same on every rank.

    Attributes:
        rows: The sketches of the rows that it was made for.
    """

    def __init__(self, rows: Rows, chance: Chance) -> None:
        self.origin = rows.team.agree(rows.origin.clone())
        # In the widest type, since a global setting could round a float32 product.
        like = self.origin.new_empty((rows.d, COLUMNS), dtype=rows.hardware.wide)
        self.axes = chance.normal(like) / COLUMNS**0.5
        data = torch.empty((rows.problems, rows.n, COLUMNS), dtype=rows.dtype, device=rows.device)
        for part, x in rows.tiles(rows.span(0, rows.n), 2 * rows.d):
            data[:, part] = self(x)
        self.rows = replace(
            rows, data=data.flatten(0, 1), members=None, whole=None, gain=1.0, spherical=False
        )

    def __call__(self, points: Tensor) -> Tensor:
        """From (B, m, d) to (B, m, COLUMNS)."""
        return ((points - self.origin).to(self.axes.dtype) @ self.axes).to(points.dtype)
