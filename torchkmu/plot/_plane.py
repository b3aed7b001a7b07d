"""Geometry for the maps: the plane that rows are drawn in, and Voronoi cells on it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import Voronoi
from sklearn.utils.extmath import randomized_svd

ROW_SAY = 1e-3  # rows tilt the plane only where the centers leave it open, as two centers do
FAR_CORNERS = 10 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])  # in widths of the view


@dataclass(frozen=True)
class Plane:
    origin: np.ndarray  # (d,)
    directions: np.ndarray  # (2, d)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return (points - self.origin) @ self.directions.T


def plane_for(centers: np.ndarray, rows: np.ndarray) -> Plane:
    """The data's own axes up to d=2. Beyond, the two along which the centers spread most."""
    d = centers.shape[1]
    if d <= 2:
        return Plane(np.zeros(d), np.eye(2, d))
    origin = centers.mean(0)
    spread = np.vstack([centers - origin, ROW_SAY * (rows - origin) / np.sqrt(len(rows))])
    return Plane(origin, randomized_svd(spread, 2, flip_sign=True, random_state=0)[2])


def voronoi(centers: np.ndarray, points: np.ndarray) -> tuple[list[np.ndarray], list[set[int]]]:
    """Each center's cell as a polygon that is right around `points`, and its neighbors.

    Four far corners close the outer cells, and let Qhull take centers that lie on one line.
    """
    middle = centers.mean(0)
    width = np.ptp(np.vstack([centers, points]), axis=0).max() or 1.0
    diagram = Voronoi(np.vstack([(centers - middle) / width, FAR_CORNERS]))
    regions = [diagram.regions[i] for i in diagram.point_region[: len(centers)]]
    neighbors: list[set[int]] = [set() for _ in diagram.points]
    for a, b in diagram.ridge_points.tolist():
        neighbors[a].add(b)
        neighbors[b].add(a)
    cells = [diagram.vertices[region] * width + middle for region in regions]
    return cells, neighbors[: len(centers)]


def color_apart(neighbors: list[set[int]], colors: int) -> list[int]:
    """A color for each cell, in turn, skipping those that its neighbors have."""
    chosen: dict[int, int] = {}
    for cell, near in enumerate(neighbors):
        taken = {chosen.get(other) for other in near}
        turn = [(cell + step) % colors for step in range(colors)]
        chosen[cell] = next((color for color in turn if color not in taken), turn[0])
    return list(chosen.values())
