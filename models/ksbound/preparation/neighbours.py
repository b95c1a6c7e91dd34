"""From any of the ways to name neighbours, to pairs of indices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ....inference.errors import InputError
from ...graphs import adjacency
from .ids import as_ids, find, listed, unique_ids


def given_edges(edges: Any, ids: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Pairs of indices into `ids`, with notes."""
    edges = getattr(edges, "neighbors", edges) if hasattr(edges, "sparse") else edges  # libpysal's
    if isinstance(edges, pd.DataFrame) and len(edges) == edges.shape[1] > 2:
        edges = {
            name: list(row.index[row.to_numpy() != 0]) for name, row in edges.fillna(0).iterrows()
        }
    if isinstance(edges, Mapping):
        own = unique_ids(edges, "the graph")
        find(ids, own, "the table", "the graph")
        named = [(name, other) for name, others in edges.items() for other in others]
        find(own, ids, "the graph", "the table")
        return _mutual(_by_id(np.array(named, object).reshape(-1, 2), ids))
    if sp.issparse(edges):
        if edges.shape != (len(ids), len(ids)):
            raise InputError(f"The matrix of edges has shape {edges.shape}, for {len(ids)} areas.")
        return _mutual(np.column_stack(edges.nonzero()))
    try:
        table = pd.DataFrame(edges, dtype=object).to_numpy()
    except (TypeError, ValueError):
        table = np.empty((1, 1))
    if table.ndim != 2 or (table.size and table.shape[1] != 2):
        raise InputError(
            "edges must be two columns of ids, a mapping from each id to its neighbours', a "
            "libpysal graph, or a SciPy sparse matrix in the table's order."
        )
    return _by_id(table.reshape(-1, 2), ids), []


def tidy(pairs: np.ndarray) -> np.ndarray:
    """Each edge once, in order. An area's link to itself is implied."""
    return np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], 1), axis=0).astype(np.int32)


def outline(edges: np.ndarray, ids: np.ndarray) -> str:
    components = connected_components(adjacency(edges, len(ids)))[0]
    islands = np.delete(ids, edges.ravel())
    named = f" ({listed(islands)})" if len(islands) else ""
    counts = {"edge": len(edges), "component": components, "island": len(islands)}
    a, b, c = (f"{count} {noun}{'s' * (count != 1)}" for noun, count in counts.items())
    return f"The map has {len(ids)} areas, {a}, {b} and {c}{named}."


def _by_id(table: np.ndarray, ids: np.ndarray) -> np.ndarray:
    named = np.column_stack([as_ids(column, "the edges") for column in table.T])
    return find(named.ravel(), ids, "the edges", "the table").reshape(-1, 2)


def _mutual(pairs: np.ndarray) -> tuple[np.ndarray, list[str]]:
    one_way = 2 * len(tidy(pairs)) - len(np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0))
    note = f"{one_way} pairs of neighbours were listed one way only, and count both ways."
    return pairs, [note] * bool(one_way)
