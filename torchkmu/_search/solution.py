"""What comes of a fit, in the search's units."""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchkmu._compute.rows import Rows
from torchkmu._search.labels import Labeling, blank_labels


class Solution(NamedTuple):
    """The final labeling, and for each problem the SSE before the jumps and why they ended."""

    labeling: Labeling
    initial_sse: np.ndarray
    stop_reasons: list[str]

    @staticmethod
    def blank(rows: Rows, k: int) -> "Solution":
        """For every problem to be `put` into."""
        problems, labels = rows.problems, blank_labels(rows).view(rows.problems, rows.n)
        centers = torch.empty(problems * k, rows.d, dtype=rows.dtype, device=rows.device)
        counts, unused = labels.new_empty(problems, k), np.empty((problems, k), bool)
        labeling = Labeling(centers, labels, counts, unused, np.empty(problems))
        return Solution(labeling, np.empty(problems), [""] * problems)

    def put(self, problems: slice, part: "Solution") -> None:
        for mine, theirs in zip(self._by_problem(), part._by_problem(), strict=True):
            mine[problems] = theirs

    def _by_problem(self) -> tuple[Any, ...]:
        centers = self.labeling.centers.unflatten(0, (len(self.stop_reasons), -1))
        return centers, *self.labeling[1:], self.initial_sse, self.stop_reasons
