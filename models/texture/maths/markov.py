"""The paper's stationary Gaussian Markov fields of unit variance.

Given the rest, a pixel's mean is Σ φ(v) Y(i + v). With s(ω) = 1 - Σ φ(v) cos(v·ω), the field exists
if s is positive, and its spectrum is proportional to 1 / s.
"""

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import fft
from scipy.optimize import minimize

from ....inference.arrays import numbers
from ....inference.errors import InputError

MOST_DENSE = 2500  # pixels
_MOST_TORUS = 4096**2
_NEGLIGIBLE = 1e-9  # the correlation that may wrap around a torus


class Markov:
    """`phi` has 2h + 1 entries along each axis. Build it with `markov`, which checks it."""

    def __init__(self, phi: np.ndarray) -> None:
        self.phi, self.order = phi, len(phi) // 2
        self._matrices: dict[tuple[int, ...], np.ndarray] = {}

    def symbol(self, torus: tuple[int, ...]) -> np.ndarray:
        """s at the frequencies of a real FFT."""
        kernel = np.zeros(torus)
        kernel[np.ix_(*[np.arange(-self.order, self.order + 1)] * self.phi.ndim)] = self.phi
        return 1 - np.real(np.asarray(fft.rfftn(kernel)))

    def least_symbol(self) -> float:
        """From the lowest points of a grid, polished."""
        steps, weights = np.argwhere(self.phi) - self.order, self.phi[self.phi != 0]
        side = 64 * self.order
        grid = self.symbol((side,) * self.phi.ndim)
        starts = np.transpose(np.unravel_index(np.argsort(grid, None)[:8], grid.shape))
        found = (
            minimize(lambda w: 1 - weights @ np.cos(steps @ w), start, tol=1e-13).fun
            for start in 2 * np.pi * starts / side
        )
        return float(min(found))

    @cached_property
    def _covariances(self) -> np.ndarray:
        """At unit conditional variance, on a torus that is as good as the whole lattice."""
        side = 64 * self.order
        while side**self.phi.ndim <= _MOST_TORUS:
            torus = (side,) * self.phi.ndim
            found = np.asarray(fft.irfftn(1 / self.symbol(torus), torus))
            halfway = np.arange(side // 2 - self.order, side // 2 + self.order + 1)
            far = max(np.abs(found.take(halfway, axis)).max() for axis in range(found.ndim))
            if far < _NEGLIGIBLE * found.flat[0]:
                return found
            side *= 2
        raise InputError(
            f"phi is so close to the edge of the valid range that its correlations reach beyond "
            f"{side // 4:,} pixels. Scale it down a little."
        )

    @property
    def precision(self) -> float:
        """Of a pixel given all others."""
        return float(self._covariances.flat[0])

    @property
    def reach(self) -> int:
        """The distance beyond which correlations are negligible."""
        return len(self._covariances) // 2

    def covariance(self, shape: tuple[int, ...]) -> np.ndarray:
        """Of a window's pixels, in raster order."""
        places = np.indices(shape).reshape(len(shape), -1)
        lags = places[:, :, None] - places[:, None]
        near = np.abs(lags).max(0) <= self.reach
        return np.where(near, self._covariances[tuple(lags * near)], 0) / self.precision

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        if math.prod(shape) <= MOST_DENSE:
            if shape not in self._matrices:
                self._matrices = {shape: np.linalg.cholesky(self.covariance(shape))}
            return (self._matrices[shape] @ rng.normal(size=math.prod(shape))).reshape(shape)
        torus = tuple(fft.next_fast_len(n + self.reach, True) or n for n in shape)
        return filtered(rng, (self.symbol(torus) * self.precision) ** -0.5, torus, shape)


def filtered(rng: np.random.Generator, gain: Any, torus: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A corner of white noise on a torus, with its real FFT multiplied by `gain`."""
    whole = fft.irfftn(np.asarray(fft.rfftn(rng.normal(size=torus))) * gain, torus)
    return np.asarray(whole)[tuple(map(slice, shape))]


def markov(phi: Any, axes: int) -> Markov:
    """A number is the weight of each nearest neighbour: two in a series, and four in an image."""
    weights = numbers("phi", phi)
    if not weights.ndim:
        weights = weights * (np.abs(np.indices((3,) * axes) - 1).sum(0) == 1)
    side = len(weights)
    if weights.shape != (side,) * axes or side < 3 or side % 2 == 0:
        raise InputError(
            f"phi must be a number, or an array with an odd number of entries, 3 or more, along "
            f"each of {axes} axes; not of shape {weights.shape}."
        )
    if not np.allclose(weights, np.flip(weights), 1e-12, 0) or weights.flat[weights.size // 2]:
        raise InputError("phi must be finite, zero at its centre, and the same at v and at -v.")
    return _checked(weights.tobytes(), weights.shape)


@lru_cache(4)
def _checked(content: bytes, shape: tuple[int, ...]) -> Markov:
    field = Markov(np.frombuffer(content).reshape(shape))
    if not np.isfinite(field.phi).all() or field.least_symbol() <= 1e-12:
        limit = 1 / (2 * len(shape))
        raise InputError(
            "No stationary field has this phi: 1 - Σ phi(v) cos(v·ω) must stay above zero. A "
            f"single weight must lie strictly between -{limit:g} and {limit:g}."
        )
    return field
