"""The smoothest patterns of a map, from which its smooth part is made."""

import numpy as np
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import eigsh

from ...graphs import adjacency

_AREAS_EACH, _MOST = 5, 120


def smooth_modes(edges: np.ndarray, areas: int) -> np.ndarray:
    """By (area, mode). With standard normal weights they make BYM2's field, less its finest modes.

    That field is an intrinsic autoregression whose typical variance is one. Islands have none.
    """
    linked, pairs = np.unique(edges, return_inverse=True)
    count = int(np.clip(len(linked) // _AREAS_EACH, 1, _MOST))
    if len(linked) < 3:
        return np.zeros((areas, 0))
    matrix = laplacian(adjacency(pairs.reshape(-1, 2), len(linked))).tocsc()  # pyright: ignore
    start = np.random.default_rng(0).normal(size=len(linked))
    sizes, vectors = eigsh(matrix, count + 1, sigma=-1 / len(linked), v0=start)
    # Each component's level gets the variance of the broadest wave.
    least = sizes[sizes > 1e-9].min(initial=1.0)
    own = (vectors - vectors.mean(0)) / np.sqrt(np.maximum(sizes, least))
    own = own[:, own.std(0) > 1e-8]
    found = np.zeros((areas, own.shape[1]))
    found[linked] = own / np.exp(np.log(np.sum(own**2, 1) + 1e-12).mean() / 2)
    return found
