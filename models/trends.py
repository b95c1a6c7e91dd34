"""The noise terms that are smooth functions: a background, and a spread that changes."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage
from scipy.special import chdtrc

from ..inference.arrays import scattered
from .noise import CLEAR, Finding, correlation, lagged, robust_sd

_BLOCKS, _MOST_DEGREE = {1: 64, 2: 12, 3: 6}, {1: 10, 2: 6, 3: 3}  # by the number of axes
_ENOUGH = 60_000  # values, to place a surface
_A_TERM = 2.5  # what one more coefficient must take from χ²
_WIGGLES = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0)  # prior sds of the log variance's walk, from end to end
_CLEAR_SPREAD = 3.0  # a log Bayes factor, which even noise reaches about once in a thousand
_LEAST_SPREAD = 1.25  # the ratio of the greatest noise to the least


class Surface(NamedTuple):
    """A Legendre series over the box `bounds`, or its exponential; and constant beyond it."""

    bounds: np.ndarray
    coefficients: np.ndarray
    exponential: bool

    def at(self, places: np.ndarray) -> np.ndarray:
        """For shape (n, axis)."""
        value: Any = legendre.legval if places.shape[1] == 1 else legendre.legval2d
        parts: Any = np.array_split(places, len(places) // _ENOUGH + 1)
        found = np.concatenate([value(*_unit(x, self.bounds).T, self.coefficients) for x in parts])
        return np.exp(found) if self.exponential else found

    def on(self, shape: tuple[int, ...]) -> np.ndarray:
        axes = (_unit(np.arange(n), ends) for n, ends in zip(shape, self.bounds.T, strict=True))
        value: Any = legendre.legval if len(shape) == 1 else legendre.leggrid2d
        found = value(*axes, self.coefficients)
        return np.exp(found) if self.exponential else found


def _unit(places: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    return np.clip(2 * (places - bounds[0]) / np.maximum(bounds[1] - bounds[0], 1e-300) - 1, -1, 1)


def background(grid: np.ndarray, least: float, degree: int = 99) -> Finding | None:
    """`scattered_background`, for a grid."""
    index = np.flatnonzero(np.isfinite(grid))
    index = index[scattered(len(index), _ENOUGH)]
    places = np.column_stack(np.unravel_index(index, grid.shape))
    return scattered_background(places, grid.ravel()[index], least, degree)


def scattered_background(
    places: np.ndarray, values: np.ndarray, least: float, degree: int = 99
) -> Finding | None:
    """A `Surface` of at most that degree, whose sd is at least `least` noise sds.

    It is fitted to the means of blocks, and judged by their own scatter. So correlated noise does
    not pass for it, and a few blocks that hold something else do not bend it. Light that falls off
    takes fewer terms as an exponential, so both forms are tried.
    """
    some = scattered(len(values), _ENOUGH)
    places, values = places[some], values[some]
    if len(values) < 100 or len((blocks := _Blocks(places, values, degree)).sizes) < 2:
        return None
    sizes, richest = blocks.sizes, blocks.fit(blocks.sizes[-1], False, 0.0)
    scatter = robust_sd(richest.misses) / np.sqrt(1 - 1.3 * sizes[-1] / len(blocks.means))
    white = robust_sd(values - blocks.heights(richest))
    # A surface that leaves much of what the blocks differ by is following something else.
    explained = blocks.heights(richest).var() * len(values) / len(blocks.means)
    if not 0 < (scatter := max(scatter, white)) ** 2 < 1.6 * white**2 + 0.2 * explained:
        return None
    grid = blocks.grid(np.clip(richest.misses / scatter, -3, 3))
    excess = np.prod(1 + 2 * np.maximum(lagged(grid, np.eye(grid.ndim, dtype=int))[0], 0))
    fits = [blocks.fit(k, False, scatter) for k in sizes]
    if 0 < blocks.means.min() < 0.8 * blocks.means.max():
        fits += [blocks.fit(k, True, scatter) for k in sizes[1:]]
    misfits = np.minimum(np.array([x.misses for x in fits]) ** 2 / scatter**2, 16) / excess
    best = int(np.argmin(misfits.sum(1) + _A_TERM * np.array([len(x.series) for x in fits])))

    # One patch is no background, so the gain must stand without its best ninth of the area.
    gains = np.nan_to_num(blocks.grid(misfits[0] - misfits[best]))
    width = max(round(len(gains) / 9 ** (1 / gains.ndim)), 1)
    most = ndimage.uniform_filter(gains, width, mode="constant").max() * width**gains.ndim
    if not best or chdtrc(len(fits[best].series) - 1, max(gains.sum() - most, 0)) > CLEAR:
        return None
    fitted = blocks.heights(fits[best])
    if fitted.std() < least * (noise := robust_sd(values - fitted)):
        return None
    text = (
        f"its level runs from {fitted.min():.4g} to {fitted.max():.4g}, under noise of {noise:.3g}"
    )
    return Finding(text, blocks.surface(fits[best]))


class _Fit(NamedTuple):
    """`misses` are the blocks' residuals, scaled to the noise of one value."""

    series: np.ndarray
    exponential: bool
    misses: np.ndarray


class _Blocks:
    """Means of the values and of the series' terms. `sizes` count the terms up to each degree."""

    def __init__(self, places: np.ndarray, values: np.ndarray, degree: int) -> None:
        axes, self._bounds = places.shape[1], np.array([places.min(0), places.max(0)], float)
        unit, degree = _unit(places, self._bounds), min(degree, _MOST_DEGREE[axes])
        side = min(_BLOCKS[axes], int((len(values) / 4) ** (1 / axes)))
        cells, self._shape = np.minimum((unit + 1) * side / 2, side - 1).astype(int), (side,) * axes
        flat = np.ravel_multi_index(tuple(cells.T), self._shape)
        self._seen, block, count = np.unique(flat, False, True, True)

        powers = np.array(sorted(itertools.product(range(degree + 1), repeat=axes), key=sum))
        sizes = np.bincount(powers.sum(1)).cumsum()[: degree + 1]
        self.sizes, self._powers = sizes[sizes <= len(count) / 3], powers[: sizes[-1]]
        each = (legendre.legvander(x, degree).T for x in unit.T)
        self._terms: Any = math.prod(x[k] for x, k in zip(each, self._powers.T, strict=True))
        self._design = np.column_stack([np.bincount(block, x) / count for x in self._terms])
        self.means, self._root = np.bincount(block, values) / count, np.sqrt(count)

    def fit(self, size: int, exponential: bool, scatter: float) -> _Fit:
        means = np.log(self.means) if exponential else self.means
        weights, level = self._root * (self.means if exponential else 1), np.median(means)
        design = self._design[:, :size]
        series = _robust(design * weights[:, None], (means - level) * weights, scatter)
        series[0] += level
        fitted = np.exp(design @ series) if exponential else design @ series
        return _Fit(series, exponential, (self.means - fitted) * self._root)

    def heights(self, fit: _Fit) -> np.ndarray:
        found = fit.series @ self._terms[: len(fit.series)]
        return np.exp(found) if fit.exponential else found

    def grid(self, each: np.ndarray) -> np.ndarray:
        found = np.full(self._shape, np.nan)
        found.flat[self._seen] = each
        return found

    def surface(self, fit: _Fit) -> Surface:
        powers = self._powers[: len(fit.series)]
        coefficients = np.zeros(powers.max(0) + 1)
        coefficients[tuple(powers.T)] = fit.series
        return Surface(self._bounds, coefficients, fit.exponential)


def _robust(design: np.ndarray, values: np.ndarray, least: float = 0.0) -> np.ndarray:
    """Regression with Huber's weights at first, and then Tukey's. `least` bounds their scale."""
    weights, found = np.ones(len(values)), np.zeros(0)
    for step in range(8):
        gram = design.T * weights @ design
        found = np.linalg.solve(
            gram + 1e-10 * gram[0, 0] * np.eye(len(gram)), design.T @ (weights * values)
        )
        misses = np.abs(values - design @ found)
        misses /= max(1.4826 * np.median(misses), least, 1e-300)
        weights = 1 / np.maximum(misses, 1) if step < 4 else np.maximum(1 - misses**2 / 25, 0) ** 2
    return found


class Profile(NamedTuple):
    """A noise sd that is log-linear between its knots, and constant beyond them."""

    knots: np.ndarray
    sd: np.ndarray

    def at(self, along: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(along, self.knots, np.log(self.sd)))


def spread(along: np.ndarray, residuals: np.ndarray, excess: float = 1.0) -> Finding | None:
    """The `Profile` of the residuals' sd, if it clearly changes. `along` must be sorted.

    `excess` is how many times more the mean of squares varies than among independent residuals.
    Heavy tails, which raise that too, are allowed for here.
    """
    if len(along) < 24 or not (scale := np.mean(residuals**2)) or along[0] == along[-1]:
        return None
    bins = min(len(along) // 4, 48 if len(along) < 5000 else 200)
    starts = np.unique(np.searchsorted(along, along[np.arange(bins) * len(along) // bins]))
    count, squares = np.diff(starts, append=len(along)), residuals**2 / scale
    knots, means = (np.add.reduceat(x, starts) / count for x in (along, squares))
    rank = (starts + count / 2) / len(along)
    place, means = (rank + (knots - along[0]) / (along[-1] - along[0])) / 2, means + 1e-12
    # Tails are judged against the neighbours' squares, so that a true change does not count.
    near = np.convolve(np.pad(means, 2, "edge"), np.ones(5) / 5, "valid")
    tails = np.mean((squares / np.repeat(near, count)) ** 2) - 1
    weight = count / excess / max(tails, 2.0)
    line, walk = 9 * np.outer(place - 0.5, place - 0.5), np.minimum.outer(place, place)
    fits = [_log_variances(means, weight, 100 + line + size**2 * walk) for size in _WIGGLES]
    # One chance stretch should not bend it, so the fits are averaged by their evidence.
    heights = np.array([height for height, _ in fits])
    logs = np.average([x for _, x in fits], 0, np.exp(heights - heights.max()))
    gain = heights.max() - _log_variances(means, weight, 100 + 0 * line)[0]
    gain *= np.sqrt(
        min(max(tails, 2.0) / max(squares.var(), 2.0), 1)
    )  # a lone outlier raises its neighbours
    if gain < _CLEAR_SPREAD or np.ptp(logs) < 2 * np.log(_LEAST_SPREAD):
        return None
    sd = np.sqrt(scale * np.exp(logs))
    return Finding(f"its size changes {sd.max() / sd.min():.2g}-fold", Profile(knots, sd))


def spread_with(background: np.ndarray, residuals: np.ndarray) -> Finding | None:
    """Whether the noise of a grid follows its background, as that of photons does."""
    index, excess = np.flatnonzero(np.isfinite(residuals)), correlation(residuals, 1.0)
    index = index[scattered(len(index), _ENOUGH)]
    index = index[np.argsort(background.flat[index])]
    found = spread(
        background.flat[index], residuals.flat[index], excess.size**0.75 if excess else 1
    )
    return found and found._replace(evidence=f"{found.evidence} with the background")


def _log_variances(means: np.ndarray, weight: np.ndarray, prior: np.ndarray) -> tuple[float, Any]:
    """Laplace's log evidence for mean squares under that prior; and each log mean variance."""
    logs, pull, inner = np.log(np.maximum(means, 1e-6)), np.zeros(0), prior
    for _ in range(30):
        curvature = weight * np.maximum(ratio := means * np.exp(-logs), 0.05)
        inner = prior + np.diag(1 / curvature)
        pull = np.linalg.solve(inner, logs + weight * (ratio - 1) / curvature)
        step = prior @ pull - logs
        logs = logs + step * min(1.5 / np.abs(step).max(initial=1e-9), 1)
        if np.abs(step).max() < 0.01:
            break
    fit = -weight @ (logs + means * np.exp(-logs)) - logs @ pull / 2
    narrowing = np.linalg.slogdet(inner)[1] - np.log(np.diag(inner - prior)).sum()
    variance = np.diag(prior - prior @ np.linalg.solve(inner, prior))
    return float(fit - narrowing / 2), logs + variance / 2
