"""Neighbours and borders from a GeoDataFrame's polygons.

Borders in real files rarely meet exactly, and an exact rule then loses neighbours and makes false
islands. So polygons meet if they come within the distance `snap`.
"""

from numbers import Real
from typing import Any

import numpy as np

from ...inference.errors import InputError
from .ids import listed
from .shapes import Shapes

_SNAP = 1e-3  # of a typical area's width


class Polygons:
    """`geometry` is a GeoSeries with an entry for each of `ids`."""

    def __init__(self, geometry: Any, ids: np.ndarray, snap: Any) -> None:
        import shapely

        given = shapely.force_2d(geometry.to_numpy())
        given = np.where(np.isfinite(shapely.area(given)), given, np.array(None))
        whole = shapely.make_valid(given, method="structure")
        flat = ~(shapely.area(whole) > 0)
        if flat.any():
            raise InputError(
                f"The map needs a polygon for each area; {listed(ids[flat])} has none."
            )
        self._crs, self._polygons = geometry.crs, _only(whole, shapely.multipolygons, 2)
        self._width = float(np.median(np.sqrt(shapely.area(whole))))
        if snap is not None and not (isinstance(snap, Real) and 0 <= float(snap) < np.inf):
            raise InputError(
                f"snap must be a distance from 0 up, in the map's units, not {snap!r}."
            )
        self.snap = _SNAP * self._width if snap is None else float(snap)
        if self.snap > self._width:
            raise InputError(
                f"snap is {self.snap:g}, and a typical area is only {self._width:.3g} wide in the "
                "map's units. It should just bridge the gaps between borders."
            )

    def neighbours(self, contiguity: str) -> np.ndarray:
        """Pairs of indices. Queens need to meet at a point, and rooks along a line."""
        import shapely

        tree = shapely.STRtree(self._polygons)
        pairs = tree.query(self._polygons, "dwithin", self.snap).T
        pairs = pairs[pairs[:, 0] < pairs[:, 1]]
        if contiguity == "queen":
            return pairs
        # At a corner, the length of border within a distance grows in proportion to that distance.
        near, wider = (shapely.length(self._along(pairs, k * self.snap)) for k in (1, 2))
        return pairs[2 * near - wider > 2 * self.snap]

    def shapes(self, edges: np.ndarray) -> Shapes:
        import shapely

        lines = self._along(edges, max(self.snap, 1e-6 * self._width))
        lines = shapely.line_merge(_only(lines, shapely.multilinestrings, 1))
        apart = shapely.is_empty(lines)  # neighbours by the user's word only
        lines[apart] = self._ticks(edges[apart])
        lines = _only(lines, shapely.multilinestrings, 1)
        _, points, cuts = shapely.to_ragged_array(shapely.orient_polygons(self._polygons))
        _, border_points, border_cuts = shapely.to_ragged_array(lines)
        crs = (self._crs.to_wkt(), self._crs.is_geographic) if self._crs else ("", False)
        return Shapes._make((points, *cuts, border_points, *border_cuts, *crs))

    def _along(self, pairs: np.ndarray, distance: float) -> np.ndarray:
        """The part of each first area's outline that lies within `distance` of the second."""
        import shapely

        grown = (
            shapely.buffer(self._polygons, distance, quad_segs=2) if distance else self._polygons
        )
        outlines = shapely.boundary(self._polygons)
        first, second = pairs.T
        # An enclave that was not cut out of its host meets it along its own outline.
        inside = shapely.contains(self._polygons[first], self._polygons[second])
        first, second = np.where(inside, second, first), np.where(inside, first, second)
        return shapely.intersection(outlines[first], grown[second])

    def _ticks(self, pairs: np.ndarray) -> np.ndarray:
        """Short lines across the middle of the way from one area to the other."""
        import shapely

        ways = shapely.shortest_line(*self._polygons[pairs.T])
        ends = shapely.get_coordinates(ways).reshape(-1, 2, 2)
        across = (ends[:, 1] - ends[:, 0]) @ np.array([[0, 1], [-1, 0]]) + 1e-12 * self._width
        across *= self._width / 6 / np.linalg.norm(across, axis=1, keepdims=True)
        return np.asarray(
            shapely.linestrings(ends.mean(1)[:, None] + across[:, None] * [[-1], [1]])
        )


def _only(geometries: Any, collect: Any, dimension: int) -> Any:
    """Each geometry's parts of that dimension, as one collection."""
    import shapely

    parts, owners = shapely.get_parts(geometries, return_index=True)
    parts, inner = shapely.get_parts(parts, return_index=True)
    kept = (shapely.get_dimensions(parts) == dimension) & ~shapely.is_empty(parts)
    empty = shapely.MultiPolygon() if dimension == 2 else shapely.MultiLineString()
    found = np.full(len(geometries), empty, object)
    return collect(parts[kept], indices=owners[inner][kept], out=found) if kept.any() else found
