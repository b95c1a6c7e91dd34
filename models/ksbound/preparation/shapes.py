"""A map's geometry as plain arrays, so that a stored fit can be drawn without GeoPandas."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np


class Shapes(NamedTuple):
    """Shapely's ragged arrays: each of `rings`, `parts` and `areas` cuts up the one before it.

    points: the polygons' vertices, of shape (point, 2). Holes wind against their shells.
    border_points, border_lines, borders: likewise, the lines along which each edge's areas meet.
    crs: as WKT, or empty. `geographic` says whether it is in degrees.
    """

    points: np.ndarray
    rings: np.ndarray
    parts: np.ndarray
    areas: np.ndarray
    border_points: np.ndarray
    border_lines: np.ndarray
    borders: np.ndarray
    crs: str
    geographic: bool

    def rings_of(self, area: int) -> list[np.ndarray]:
        first, last = self.parts[self.areas[area : area + 2]]
        return [self.points[a:b] for a, b in pairwise(self.rings[first : last + 1])]

    def lines_of(self, edge: int) -> list[np.ndarray]:
        first, last = self.borders[edge : edge + 2]
        return [self.border_points[a:b] for a, b in pairwise(self.border_lines[first : last + 1])]

    def in_one_piece(self) -> "Shapes":
        """For drawing: a map that the antimeridian cuts in two gets longitudes from 0 to 360."""

        def moved(points: np.ndarray, cuts: np.ndarray) -> np.ndarray:
            west = np.minimum.reduceat(points[:, 0], cuts[:-1]) < 0
            return points + np.outer(np.repeat(west, np.diff(cuts)), [360, 0])

        points = moved(self.points, self.rings)
        if not self.geographic or np.ptp(points[:, 0]) > 0.9 * np.ptp(self.points[:, 0]):
            return self
        borders = moved(self.border_points, self.border_lines)
        return self._replace(points=points, border_points=borders)

    def geometries(self) -> tuple[Any, Any]:
        """The areas and the borders, as Shapely's."""
        import shapely

        kinds, make = shapely.GeometryType, shapely.from_ragged_array
        return (
            make(kinds.MULTIPOLYGON, self.points, (self.rings, self.parts, self.areas)),
            make(kinds.MULTILINESTRING, self.border_points, (self.border_lines, self.borders)),
        )
