"""Check the user's choice of graph and basis, and fill in what was left open."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ....inference.arrays import numbers
from ....inference.errors import InputError
from ....inference.settings import whole_number

MOST_WEIGHTS = 4096
_MOST_DENSE = 50_000_000  # entries of a design that is stored whole
_PER_SPLINE, _PER_RING = 8, 2  # pixels
_FEWEST, _MOST_SPLINES, _MOST_RINGS = 5, 40, 1500

Size = tuple[int, ...]


def check_edges(edges: Any, nodes: int) -> np.ndarray:
    """Each pair of neighbours once, from pairs of indices or an adjacency matrix."""
    square = np.shape(edges) == (nodes, nodes)
    if sp.issparse(edges) and not square:
        raise InputError(
            f"The adjacency matrix has shape {edges.shape}, but there are {nodes} values."
        )
    pairs = np.column_stack(sp.coo_array(edges).nonzero()) if square else numbers("edges", edges)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise InputError(
            f"edges must be pairs of indices, of shape (edge, 2), or an adjacency matrix of shape "
            f"{(nodes, nodes)}; not shape {np.shape(edges)}."
        )
    wrong = ~np.isin(pairs, np.arange(nodes))
    if wrong.any():
        raise InputError(f"edges must hold indices from 0 to {nodes - 1}, not {pairs[wrong][0]:g}.")
    pairs = np.sort(pairs.astype(int), 1)
    return np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)


def check_points(points: Any, nodes: int) -> np.ndarray:
    points = numbers("points", points)
    if points.shape != (nodes, 2) or not np.isfinite(points).all():
        raise InputError(f"points must hold two finite numbers for each of the {nodes} nodes.")
    return points


def check_center(center: Any) -> tuple[float, ...]:
    place = numbers("center", center)
    if place.shape != (2,) or not np.isfinite(place).all():
        raise InputError(f"center must be a row and a column, not {center!r}.")
    return tuple(place.tolist())


def basis_sizes(basis: str, asked: Any, shape: Size, center: Any) -> tuple[Size, ...]:
    """The size to fit, then the others that cross-validation would compare with it."""
    if basis in ("constant", "quadratic"):
        if asked is not None:
            raise InputError(f"The {basis} basis has no size to choose: leave basis_size out.")
        return ()
    if asked is None:
        a, b = _default_size(basis, shape, center)
        if basis == "polar":
            sizes = [(a, b), (a, max(b // 2, 4)), (5, b)]
        else:
            sizes = [(a, b), (max(a // 2, 3), max(b // 2, 3)), (2 * a, 2 * b)]
        return tuple(dict.fromkeys(s for s in sizes if s == (a, b) or not _fault(s, shape, basis)))
    listed = np.array(asked, object, ndmin=2)
    if listed.ndim != 2 or listed.shape[1] != 2 or not len(listed):
        raise InputError(f"basis_size must be two whole numbers, or a list of such, not {asked!r}.")
    sizes = [tuple(whole_number("Each part of basis_size", k, 1) for k in row) for row in listed]
    if basis == "polar":  # a constant, then sines and cosines in pairs
        sizes = [(a | 1, b) for a, b in sizes]
    for size in sizes:
        if fault := _fault(size, shape, basis):
            raise InputError(f"A basis of {size[0]} by {size[1]} is too large: {fault}.")
    return tuple(dict.fromkeys(sizes))


def _default_size(basis: str, shape: Size, center: Any) -> Size:
    if len(shape) == 1:
        side = int(np.clip(math.sqrt(shape[0]) / 4, 2, _FEWEST))
        return (1, side**2) if basis == "polar" else (side, side)
    if basis == "polar":
        last = np.subtract(shape, 1)
        near, far = np.clip(center, 0, last) - center, np.maximum(center, last - center)
        reach = np.hypot(*far) - np.hypot(*near)
        return 1, int(np.clip(reach / _PER_RING + 3, _FEWEST, _MOST_RINGS))
    step = max(_PER_SPLINE, math.sqrt(math.prod(shape)) / _MOST_SPLINES)
    return tuple(min(n, int(np.clip(round(n / step), _FEWEST, 400))) for n in shape)


def _fault(size: Size, shape: Size, basis: str) -> str | None:
    count, nodes = math.prod(size), math.prod(shape)
    if count > MOST_WEIGHTS:
        return f"it has {count} weights, and the limit is {MOST_WEIGHTS}"
    if count >= nodes:
        return f"it has {count} weights for {nodes} values"
    stored = size[0] if basis == "polar" else count * (len(shape) == 1)
    return f"it would store {stored * nodes:,} numbers" if stored * nodes > _MOST_DENSE else None
