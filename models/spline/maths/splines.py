"""Cubic splines on the unit interval: their values and their bending."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse


class Basis(NamedTuple):
    """B-splines on `knots` from 0 to 1. `pace` is how freely the curve bends between each two.

    `xp` is NumPy or JAX's.
    """

    knots: Any
    pace: Any

    @classmethod
    def over(cls, places: np.ndarray, size: int, pace: np.ndarray | None = None) -> Self:
        """For sorted places. Knots follow the points, but leave no wide gap empty."""
        few = np.linspace(0, len(places) - 1, min(len(places), 2000)).astype(int)
        marks = np.union1d(places[few], [0.0, 1.0])
        even = np.linspace(0, 1, size - 2)
        knots = np.interp(even, 0.7 * np.linspace(0, 1, len(marks)) + 0.3 * marks, marks)
        knots = 0.98 * knots + 0.02 * even  # nearly equal knots would cost digits
        middles = (knots[1:] + knots[:-1]) / 2
        return cls(knots, np.ones(size - 3) if pace is None else np.interp(middles, places, pace))

    @property
    def size(self) -> int:
        return len(self.knots) + 2

    def padded(self, xp: Any = np) -> Any:
        return xp.concatenate([xp.zeros(3), self.knots, xp.ones(3)])

    def local(self, place: Any, xp: Any = np) -> tuple[Any, Any]:
        """The four splines that reach each place, and their values there."""
        knots, values = self.padded(xp), [1.0]
        cell = xp.clip(xp.searchsorted(self.knots, place, side="right") - 1, 0, self.size - 4)
        for degree in (1, 2, 3):
            raised: list[Any] = [0.0] * (degree + 1)
            for k, value in enumerate(values):
                low, high = knots[cell + 4 + k - degree], knots[cell + 4 + k]
                share = (place - low) / (high - low)
                raised[k : k + 2] = raised[k] + (1 - share) * value, share * value
            values = raised
        return cell[:, None] + xp.arange(4), xp.stack(values, 1)

    def matrix(self, place: np.ndarray) -> Any:
        index, values = self.local(place)
        parts = values.ravel(), index.ravel(), 4 * np.arange(len(place) + 1)
        return sparse.csr_array(parts, (len(place), self.size))

    def root(self) -> np.ndarray:
        """Gives the mean, the rise over [0, 1], and terms whose squares sum to ∫ f''²."""
        knots, unit, gaps = self.padded(), np.eye(self.size), np.diff(self.knots) / self.pace
        slopes = 3 * np.diff(unit, axis=0) / (knots[4:-1] - knots[1:-4])[:, None]
        bends = 2 * np.diff(slopes, axis=0) / (knots[4:-2] - knots[2:-4])[:, None]
        inner = np.diag(gaps, 1) / 6
        mass = np.diag(np.pad(gaps, (0, 1)) + np.pad(gaps, (1, 0))) / 3 + inner + inner.T
        line = np.stack([(knots[4:] - knots[:-4]) / 4, unit[-1] - unit[0]])
        return np.concatenate([line, np.linalg.cholesky(mass).T @ bends])
