"""The posterior at each place on its own: means, standard deviations and intervals."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .mixture import Mixture, Picks

# Intervals are solved for at this many places. Between them, the number of standard deviations that
# an interval reaches is interpolated; it hardly varies when there are more points than this.
_MOST_SOLVED = 600
_NEAR = 0.03  # normal scores, from which one more step ends within about 1e-4


class Marginal(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Observations(NamedTuple):
    """How a y at each place would differ from the curve. Either may have an axis of components."""

    weights: np.ndarray
    offset: np.ndarray


def marginals(
    mixture: Mixture,
    picks: Picks,
    at: np.ndarray,
    new: Observations,
    level: float,
    names: tuple[str, ...],
) -> dict[str, Marginal]:
    """Of the "value", "slope" or "prediction", as named, at the sorted places `at`."""
    solved = spread_over(at, _MOST_SOLVED)
    sums = {name: _Sums(mixture, len(at), solved) for name in names}
    for own, found in mixture.moments(at):
        if "value" in sums:
            sums["value"].add(own, found.value, found.variance)
        if "slope" in sums:
            sums["slope"].add(own, found.slope, found.slope_variance)
        if "prediction" in sums:
            weights, offset = (mixture.own(column, own) for column in new)
            sums["prediction"].add(own, found.value + offset, found.variance + 1 / weights)
    return {name: one.marginal(picks, at, level) for name, one in sums.items()}


def spread_over(at: np.ndarray, most: int) -> np.ndarray:
    """Indices that are even in rank and even in place."""
    if len(at) <= most:
        return np.arange(len(at))
    by_rank = np.linspace(0, len(at) - 1, most // 2).astype(int)
    by_place = np.searchsorted(at, np.linspace(at[0], at[-1], most // 2))
    return np.union1d(by_rank, np.minimum(by_place, len(at) - 1))


class _Sums:
    def __init__(self, mixture: Mixture, count: int, solved: np.ndarray) -> None:
        self._mixture, self._solved = mixture, solved
        self._origin: np.ndarray | None = None
        self._first, self._second = np.zeros((2, count))
        self._each = np.empty((2, len(mixture.share), len(solved)))

    def add(self, components: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> None:
        if self._origin is None:  # sums about zero would lose the variance of a large mean
            self._origin = mean[0].copy()
        share, away = self._mixture.share[components], mean - self._origin
        self._first += share @ away
        self._second += share @ away**2 + (share * self._mixture.noise[components] ** 2) @ variance
        self._each[:, components] = away[:, self._solved], variance[:, self._solved]

    def marginal(self, picks: Picks, at: np.ndarray, level: float) -> Marginal:
        assert self._origin is not None
        mean, sd = self._origin + self._first, np.sqrt(np.maximum(self._second - self._first**2, 0))
        unit = np.maximum(sd[self._solved], 1e-300)
        centres = (self._each[0, picks.component] - self._first[self._solved]) / unit
        widths = np.sqrt(self._each[1, picks.component]) * picks.noise[:, None] / unit
        reach = (_quantile(centres, widths, (1 + side * level) / 2) for side in (-1, 1))
        if len(at) > _MOST_SOLVED:
            reach = (np.interp(at, at[self._solved], x) for x in reach)
        return Marginal(mean, sd, *(mean + x * sd for x in reach))


def _quantile(centres: np.ndarray, widths: np.ndarray, share: float) -> np.ndarray:
    """Of each column's even mixture of normals, by Newton's method within a bracket.

    It works on the normal score of the distribution function, which is nearly a straight line, so
    a short step needs no check.
    """
    sharpness, wanted = 1 / np.maximum(widths, 1e-12), ndtri(share)
    each = centres + wanted * widths
    low, high, guess = each.min(0), each.max(0), each.mean(0)
    found, left = guess.copy(), np.arange(len(guess))
    for _ in range(60):
        scores = (guess - centres) * sharpness
        score = ndtri(ndtr(scores).mean(0).clip(1e-300, 1 - 1e-16))
        slope = (np.exp(-(scores**2) / 2) * sharpness).mean(0) * np.exp(score**2 / 2)
        low, high = np.where(score < wanted, guess, low), np.where(score < wanted, high, guess)
        guess = guess - (score - wanted) / np.maximum(slope, 1e-100)
        inside = (low <= guess) & (guess <= high)
        found[left] = guess = np.where(inside, guess, (low + high) / 2)
        going = ~(inside & (np.abs(score - wanted) < _NEAR)) & (high - low > 1e-9)
        if not going.any():
            break
        left, guess, low, high, centres, sharpness = (
            x[..., going] for x in (left, guess, low, high, centres, sharpness)
        )
    return found
