"""Neighbours and borders from a GeoDataFrame's polygons.

Borders in real files rarely meet exactly, and an exact rule then loses neighbours and makes false
islands. So polygons meet if they come within the distance `snap`.
"""

from numbers import Real
from typing import Any

import numpy as np

from ....inference.errors import InputError
from .ids import listed
from .shapes import Shapes

_SNAP = 1e-3  # of a typical area's width


class Polygons:
    """`geometry` is a GeoSeries with an entry for each of `ids`."""

    def __init__(self, geometry: Any, ids: np.ndarray, snap: Any) -> None:
        import shapely

        given = shapely.force_2d(geometry.to_numpy())
        given = np.where(np.isfinite(shapely.area(given)), given, np.array(None))
        degrees = bool(geometry.crs and geometry.crs.is_geographic)
        if degrees:
            given = np.array([x and _unwrapped(x) for x in given])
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
        self._ids = ids
        # What others can meet of each area: in degrees, its copies across the antimeridian too.
        self._met = _with_copies(self._polygons, self.snap) if degrees else self._polygons

    def check_overlaps(self) -> list[str]:
        """Refuse areas that others mostly cover. An enclave in a far larger host gets a note."""
        import shapely

        tree, sizes = shapely.STRtree(self._polygons), shapely.area(self._polygons)
        pairs = tree.query(self._polygons, "intersects")
        first, second = pairs[:, pairs[0] < pairs[1]]
        shared = shapely.area(shapely.intersection(self._polygons[first], self._polygons[second]))
        first, second, shared = np.r_[first, second], np.r_[second, first], np.r_[shared, shared]
        covered = np.bincount(first, shared, len(sizes)) > sizes / 2
        within = (shared > 0.99 * sizes[first]) & ~covered[second]
        enclaves = np.unique(first[within])
        if len(wrong := np.setdiff1d(np.flatnonzero(covered), enclaves)):
            over = second[(shared > sizes[first] / 2) & (sizes[second] >= sizes[first])]
            over = np.intersect1d(over, wrong) if np.isin(over, wrong).any() else wrong
            largest = self._ids[over[np.argsort(-sizes[over], kind="stable")]]
            raise InputError(
                f"The map's polygons cover one another: see {listed(largest)}. Remove any copies, "
                "and any regions or totals that hold other areas."
            )
        note = f"Within another area, and taken as its enclave: {listed(self._ids[enclaves])}."
        return [note] * bool(len(enclaves))

    def neighbours(self, contiguity: str) -> np.ndarray:
        """Pairs of indices. Queens need to meet at a point, and rooks along a line."""
        import shapely

        parts, owners = shapely.get_parts(self._met, return_index=True)
        first, part = shapely.STRtree(parts).query(self._polygons, "dwithin", self.snap)
        pairs = np.unique(np.column_stack([first, owners[part]]), axis=0)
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

        grown = shapely.buffer(self._met, distance, quad_segs=2) if distance else self._met
        outlines = shapely.boundary(self._polygons)
        first, second = pairs.T
        # An enclave that was not cut out of its host meets it along its own outline.
        inside = shapely.contains(self._polygons[first], self._polygons[second])
        first, second = np.where(inside, second, first), np.where(inside, first, second)
        return shapely.intersection(outlines[first], grown[second])

    def _ticks(self, pairs: np.ndarray) -> np.ndarray:
        """Short lines across the middle of the way from one area to the other."""
        import shapely

        ways = shapely.shortest_line(self._polygons[pairs[:, 0]], self._met[pairs[:, 1]])
        ends = shapely.get_coordinates(ways).reshape(-1, 2, 2)
        across = (ends[:, 1] - ends[:, 0]) @ np.array([[0, 1], [-1, 0]]) + 1e-12 * self._width
        across *= self._width / 6 / np.linalg.norm(across, axis=1, keepdims=True)
        return np.asarray(
            shapely.linestrings(ends.mean(1)[:, None] + across[:, None] * [[-1], [1]])
        )


def _unwrapped(polygon: Any) -> Any:
    """One that crosses the antimeridian uncut has a side that leaps across the world."""
    import shapely

    if not polygon.bounds[2] - polygon.bounds[0] > 180:
        return polygon
    rings = shapely.get_rings(shapely.get_parts(polygon))
    leaps = np.concatenate([np.abs(np.diff(shapely.get_coordinates(x)[:, 0])) for x in rings])
    if not ((leaps > 180) & (leaps < 359.999)).any():
        return polygon
    return shapely.transform(polygon, lambda x: np.column_stack([x[:, 0] % 360, x[:, 1]]))


def _with_copies(polygons: np.ndarray, snap: float) -> np.ndarray:
    """Each with its copies a full turn away, where those come near the map."""
    import shapely

    (west, _, east, _), found = shapely.bounds(polygons).T, polygons.copy()
    for turn, near in (
        (-360, east - 360 >= west.min() - snap),
        (360, west + 360 <= east.max() + snap),
    ):
        moved = shapely.transform(polygons[near], lambda x, turn=turn: x + np.array([turn, 0]))
        found[near] = shapely.union(found[near], moved)
    return found


def _only(geometries: Any, collect: Any, dimension: int) -> Any:
    """Each geometry's parts of that dimension, as one collection."""
    import shapely

    parts, owners = shapely.get_parts(geometries, return_index=True)
    parts, inner = shapely.get_parts(parts, return_index=True)
    kept = (shapely.get_dimensions(parts) == dimension) & ~shapely.is_empty(parts)
    empty = shapely.MultiPolygon() if dimension == 2 else shapely.MultiLineString()
    found = np.full(len(geometries), empty, object)
    return collect(parts[kept], indices=owners[inner][kept], out=found) if kept.any() else found
