"""Sparse matrices of who neighbours whom."""

from typing import Any

import numpy as np
import scipy.sparse as sp


def adjacency(edges: np.ndarray, nodes: int, loops: bool = False) -> Any:
    """Ones for neighbours. With `loops`, each node is its own."""
    half = sp.coo_array((np.ones(len(edges)), tuple(edges.T)), (nodes, nodes))
    whole = ((half + half.T + loops * sp.eye_array(nodes)) > 0).astype(float).tocsr()
    whole.sort_indices()
    return whole
