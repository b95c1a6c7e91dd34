"""Places for a graph's nodes, where the map has no geometry."""

import numpy as np
from scipy.sparse.csgraph import connected_components, shortest_path

from ..graphs import adjacency

_PIVOTS, _MOST_RELAXED = 60, 1200


def places(edges: np.ndarray, areas: int) -> np.ndarray:
    """Of shape (area, 2), with edges about 1 long. Components go side by side, largest first."""
    near = adjacency(edges, areas, loops=True)
    component = connected_components(near)[1]
    groups = [np.flatnonzero(component == c) for c in np.argsort(-np.bincount(component))]
    found, corner, height, width = np.zeros((areas, 2)), np.zeros(2), 0.0, 1.5 * np.sqrt(areas)
    for own in groups:
        part = _scaling(near[own][:, own]) if len(own) > 1 else np.zeros((1, 2))
        size = np.ptp(part, axis=0) + 1.5
        if corner[0] and corner[0] + size[0] > width:
            corner, height = np.array([0, corner[1] + height]), 0.0
        found[own] = part - part.min(0) + corner
        corner[0] += size[0]
        height, width = max(height, size[1]), max(width, size[0])
    return found * [1, -1]


def _scaling(near: np.ndarray) -> np.ndarray:
    """Multidimensional scaling of the steps between areas: by pivots, and then by stress."""
    count = near.shape[0]
    rows = [shortest_path(near, unweighted=True, indices=0)]
    for _ in range(min(_PIVOTS, count) - 1):
        rows.append(shortest_path(near, unweighted=True, indices=np.min(rows, 0).argmax()))
    squares = np.array(rows).T ** 2
    squares -= squares.mean(0)
    left, sizes, _ = np.linalg.svd(squares - squares.mean(1, keepdims=True), full_matrices=False)
    found = left[:, :2] * np.sqrt(sizes[:2])
    first, second = near.nonzero()
    found /= np.linalg.norm(found[first] - found[second], axis=1)[first != second].mean()
    if count > _MOST_RELAXED:
        return found
    found += np.random.default_rng(0).normal(0, 0.05, found.shape)  # twins would never part
    steps = shortest_path(near, unweighted=True)
    weight = 1 / np.where(steps > 0, steps, np.inf) ** 2
    for _ in range(40):
        apart = np.hypot(*(x[:, None] - x for x in found.T)) + np.eye(count)
        push = weight * steps / apart
        wanted = (weight - push) @ found + push.sum(1)[:, None] * found
        found += 0.8 * (wanted / weight.sum(1)[:, None] - found)
    return found
