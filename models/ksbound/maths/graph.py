"""Who neighbours whom, and what the prior and its truncation imply on such a graph."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ....inference.arrays import pytree, static
from ....inference.errors import InputError
from ...graphs import adjacency

# The truncation is chosen to keep the prior this close, in total variation, at this concentration.
BOUND, _AT_CONCENTRATION = 0.01, 2.0
_MOST_OFFERS = 5_000_000  # sticks times the largest neighbourhood, for a user's number of sticks


@pytree
class Graph:
    """Row k of `members` lists area k and its neighbours, padded with the number of areas."""

    members: Any
    sticks: int = static()

    @property
    def areas(self) -> int:
        return self.members.shape[0]


def make_graph(edges: np.ndarray, areas: int, sticks: int | None = None) -> Graph:
    near = adjacency(edges, areas, loops=True)
    sizes = np.diff(near.indptr)
    if sticks and sticks > (most := _MOST_OFFERS // sizes.max()):
        raise InputError(f"sticks must be at most {most:,} on this map, not {sticks:,}.")
    members = np.full((areas, sizes.max()), areas, np.int32)
    members[np.arange(sizes.max()) < sizes[:, None]] = near.indices
    return Graph(members, sticks or Pairs(near).sticks_needed(_AT_CONCENTRATION))


class Pairs:
    """Pairs of areas, by default all that can share a label.

    Only two numbers matter for a pair: the `total` size of its two neighbourhoods, and their
    `overlap`. Each kind of pair is computed once.
    """

    def __init__(self, near: Any, pairs: np.ndarray | None = None) -> None:
        shared, sizes = near @ near, np.diff(near.indptr)
        first, second = sp.triu(shared, 1).coords if pairs is None else pairs.T
        both = np.column_stack([sizes[first] + sizes[second], shared[first, second]])
        kinds, self._kind = np.unique(both, axis=0, return_inverse=True)
        (self._total, self._overlap), self._areas = kinds.T[..., None], len(sizes)

    def same_label(self, concentrations: Any) -> np.ndarray:
        """Each pair's prior probability without truncation, averaged over the concentrations."""
        return self._same(np.ravel(concentrations)).mean(1)[self._kind]

    def bound(self, sticks: int, concentrations: Any) -> float:
        """On the total variation between the truncated prior and the whole, likewise averaged."""
        alpha = np.ravel(concentrations)
        claimed = (self._total - 2 * self._overlap / (2 + alpha)) / (self._areas * (1 + alpha))
        lost = np.bincount(self._kind) @ (self._same(alpha) * (1 - claimed) ** sticks)
        return float(np.minimum(lost, 1).mean())

    def sticks_needed(self, concentration: float) -> int:
        few, many = 0, self._areas
        while self.bound(many, concentration) > BOUND:
            few, many = many, 2 * many
        while many - few > 1:
            middle = (few + many) // 2
            few, many = (
                (middle, many) if self.bound(middle, concentration) > BOUND else (few, middle)
            )
        return many

    def _same(self, alpha: np.ndarray) -> np.ndarray:
        return 2 * self._overlap / (self._total * (2 + alpha) - 2 * self._overlap)
