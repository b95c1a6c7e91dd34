"""Spend more visits on the few patches of a large map that mix slowly.

Among thousands of areas there is nearly always a patch that can be tiled by clusters in two ways,
with a barrier between. It alone would set the length of the run.
"""

from typing import Any, NamedTuple

import numpy as np

from ..maths.colours import Layout, pack

LEAST_AREAS = 400
_COLOURS, _ROWS, _WIDTH = 24, 6, 48
_WANTED, _MOST_PASSES = 12.0, 10  # sweeps for an independent draw; extra visits in each sweep
_FADE = 0.6  # of an area's claim on a knot that is two steps away
_RESTART = 5


class Focus(NamedTuple):
    """Some rows of a layout, and how many more times a sweep visits them."""

    layout: Any
    passes: Any


class Lens:
    """Keeps the `focus`. Its shapes never change, so that nothing is compiled again."""

    def __init__(self, layout: Layout, members: np.ndarray, near: Any) -> None:
        self._layout, self._members, self._near = layout, members, near
        self._slowness = np.zeros(len(members))
        self.focus = self._choose()

    def update(self, slowness: np.ndarray, overall: float) -> bool:
        """Given the sweeps for an independent draw of each area, and of the slowest parameter.

        A patch need be no faster than that parameter. Returns whether to start again.
        """
        before = int(self.focus.passes)
        self._slowness = np.maximum(self._slowness, slowness / max(overall, _WANTED))
        self.focus = self._choose()
        return before == 0 and self.focus.passes >= _RESTART

    def _choose(self) -> Focus:
        def spread(values: np.ndarray) -> np.ndarray:
            return np.append(values, 0)[self._members].max(1)

        close = spread(self._slowness)
        claim, sizes = np.maximum(close, _FADE * spread(close)), np.diff(self._near.indptr)
        width = max(_WIDTH, sizes.max() + 1)
        colours: list[list[int]] = [[] for _ in range(_COLOURS)]
        for knot in np.argsort(-claim)[: min((claim > 0).sum(), 2 * _COLOURS * _ROWS)]:
            conflicts = self._near[[knot]]
            for _ in range(3):
                conflicts = conflicts @ self._near
            barred = set(conflicts.indices)
            for own in sorted(colours, key=len):
                if (
                    len(own) < _ROWS
                    and sizes[[*own, knot]].sum() < width
                    and barred.isdisjoint(own)
                ):
                    own.append(knot)
                    break
        passes = np.int32(min(self._slowness.max(), _MOST_PASSES))
        knots = [np.array(own, int) for own in colours]
        return Focus(pack(self._members, knots, width, _ROWS, self._layout), passes)
