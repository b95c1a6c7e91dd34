"""The curve's posterior as draws of a spline's coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from ..preparation.design import Design
from .links import LINKS
from .marginals import Marginal, spread_over
from .splines import Basis

_MOST_SOLVED = 3000  # places; between them, the answers are interpolated


@dataclass(frozen=True)
class Sampled:
    """`coefficients` and `smoothness` have a row for each draw of the `site`.

    `values`, `weights` and `size` are the points'. The methods work on the `link`'s scale.
    """

    design: Design
    site: str
    link: str
    basis: Basis
    coefficients: np.ndarray
    smoothness: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    size: np.ndarray
    varies = False

    @property
    def share(self) -> np.ndarray:
        return np.full(len(self.smoothness), 1 / len(self.smoothness))

    @property
    def offset(self) -> np.ndarray:
        return np.zeros_like(self.values)

    def response(self, curve: np.ndarray) -> np.ndarray:
        return LINKS[self.link].inverse(curve, np)

    def response_slope(self, curve: np.ndarray, slope: np.ndarray) -> np.ndarray:
        return LINKS[self.link].slope(self.response(curve)) * slope

    def draw(self, at: np.ndarray, picks: np.ndarray, rng: Any) -> tuple[np.ndarray, np.ndarray]:
        """The curve and its slope, of shape (pick, place). Beyond the data it follows the prior."""
        spline, inside = BSpline(self.basis.padded(), self.coefficients[picks].T, 3), at.clip(0, 1)
        value, slope = spline(inside).T, spline(inside, 1).T
        value += slope * (at - inside)
        for side, pace in (-1, self.basis.pace[0]), (1, self.basis.pace[-1]):
            beyond = np.flatnonzero(side * (at - inside) > 0)
            beyond = beyond[np.argsort(side * at[beyond])]
            gap = np.diff(np.abs(at - inside)[beyond], prepend=0)
            size = np.sqrt(gap * pace / (2 * self.smoothness[picks, None]))
            turn, wobble = size * rng.standard_normal((2, *size.shape))
            value[:, beyond] += np.cumsum(gap * (turn.cumsum(1) - turn / 2 + wobble / 12**0.5), 1)
            slope[:, beyond] += side * turn.cumsum(1)
        return value, slope

    def marginals(self, at: np.ndarray, level: float) -> dict[str, Marginal]:
        """At the sorted places `at`: of the "curve", and of the response's "value" and "slope"."""
        solved = np.unique(at[spread_over(at, _MOST_SOLVED)])
        curve, slope = self.draw(solved, np.arange(len(self.smoothness)), np.random.default_rng(2))
        each = {"curve": curve, "value": self.response(curve)}
        each["slope"] = self.response_slope(curve, slope)
        return {
            name: Marginal(*(np.interp(at, solved, x) for x in marginal(draws, level)))
            for name, draws in each.items()
        }


def marginal(draws: np.ndarray, level: float, method: Any = "linear") -> Marginal:
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method=method)
    return Marginal(draws.mean(0), draws.std(0), *ends)
