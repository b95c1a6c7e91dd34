"""Convergence is judged on the parameters, the areas and every edge."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ....inference.arrays import Record
from ....inference.results import rhat_and_ess, screen
from .left_out import RIVALS

_AT_ONCE = 2_000_000  # draws


class _ByEdge:
    """Whether each edge's two areas are `apart`, draw by draw. It is computed a part at a time."""

    ndim = 3

    def __init__(self, draws: np.ndarray, edges: np.ndarray, apart: Callable[..., Any]) -> None:
        self._draws, self._edges, self._apart = draws, edges, apart
        self.shape = (*draws.shape[:2], len(edges))

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._apart(*(self._draws.take(end, 2) for end in self._edges[index[-1]].T))


def quantities(
    edges: np.ndarray, by_index: tuple[str | None, ...], jump: float, sites: Record
) -> dict[str, Any]:
    """The index of a label, a stick or an atom means nothing. Those sites begin with the labels."""
    labels = sites[str(by_index[0])]
    found: dict[str, Any] = {
        name: x for name, x in sites.items() if name not in (*by_index, RIVALS)
    }
    own = edges[edges[:, 1] < labels.shape[2]]  # labels that last have only one period's
    share = [(chain[:, own[:, 0]] != chain[:, own[:, 1]]).mean(1) for chain in labels]
    found |= {
        "share of boundaries": np.array(share),
        "p_differ": _ByEdge(labels, own, np.not_equal),
    }
    if (effect := sites.get("effect")) is not None and effect.shape[2:] > (edges.max(),):
        found["p_jump"] = _ByEdge(effect, edges, lambda a, b: np.abs(a - b) > jump)
    return found


def slowness(edges: np.ndarray, labels: np.ndarray, sites: Record) -> tuple[np.ndarray, float]:
    """For each area, roughly the draws that it or its edges need for an independent one.

    Then the same for the slowest scalar site.
    """
    count, found = labels[..., 0].size, np.zeros(labels.shape[2])

    def needed(draws: Any) -> np.ndarray:
        step = max(_AT_ONCE // count, 1)
        parts = (
            np.moveaxis(draws[..., k : k + step], 2, 0) for k in range(0, draws.shape[2], step)
        )
        ess = np.concatenate([screen(np.ascontiguousarray(part))[1] for part in parts])
        return np.where(ess > 0, count / np.maximum(ess, 1), 0)  # a constant has none

    if "effect" in sites and sites["effect"].shape == labels.shape:
        found = needed(sites["effect"])
    np.maximum.at(found, edges, needed(_ByEdge(labels, edges, np.not_equal))[:, None])
    scalars = [x for x in sites.values() if x.ndim == 2 and np.ptp(x)] or [labels[..., 0]]
    return found, count / max(min(rhat_and_ess(x)[1] for x in scalars), 1)
