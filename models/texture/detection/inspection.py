"""What a look at the pixels tells before any fit: shading, and correlation."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.stats import chi2

from ... import trends
from ...noise import Finding, Terms, choose, lagged
from ..maths.lattice import earlier
from .nulls import normal_scores

_BLOCKS = {1: 8, 2: 4, 3: 3}  # along each axis
_NEARBY = {1: 61, 2: 9, 3: 5}  # the side over which a local correlation is taken
_LEAST_SHADING = 0.04  # in noise sds; a large window sees very little


class Light(NamedTuple):
    """A value is `shading + gain · its value under even light`."""

    shading: Any = 0.0
    gain: Any = 1.0

    def evened(self, values: np.ndarray) -> np.ndarray:
        return (values - self.shading) / self.gain


def light_of(values: np.ndarray, noise: str) -> tuple[Terms, Light]:
    """Correlation is the signal here, and so is a spread that does not follow the shading."""

    def pilot(terms: Terms) -> tuple[Any, Light]:
        if "background" not in terms:
            return None, Light()
        surface = terms["background"].size.on(values.shape)
        gain = terms["spread"].size.at(surface) if "spread" in terms else np.ones(())
        gain = gain / np.median(gain)
        return surface, Light(surface - gain * surface.mean(), gain)

    def spread(fitted: Any) -> Finding | None:
        return None if fitted[0] is None else trends.spread_with(fitted[0], values - fitted[0])

    tests = {"background": lambda _: _shading(values), "spread": spread}
    terms, (_, light) = choose(noise, pilot, tests)
    return terms, light


def _shading(values: np.ndarray) -> Finding | None:
    """A smooth patch is like shading as far as it goes, so a surface must hold without it."""
    if not (found := trends.background(values, _LEAST_SHADING)):
        return None
    rest, width = np.nan_to_num(values - found.size.on(values.shape)), _NEARBY[values.ndim]
    products = np.mean([rest * np.roll(rest, 1, axis) for axis in range(rest.ndim)], 0)
    smooth = ndimage.uniform_filter(products - 0.35 * rest**2, width) > 0
    if not 0 < smooth.mean() < 0.5:
        return found
    patch = ndimage.maximum_filter(smooth, width // 2 | 1)
    return trends.background(np.where(patch, np.nan, values), _LEAST_SHADING)


def correlated_throughout(values: np.ndarray) -> bool:
    """Whether neighbours correlate in all blocks of a series, or in nearly all of an image.

    A large patch can reach into every block of an image, but not into three of its four margins.
    """
    scores = normal_scores(values, np.random.default_rng(0))

    def failures(parts: Iterable[np.ndarray]) -> list[bool]:
        return [_chance(x, 1) > 0.05 for x in parts if np.isfinite(x).sum() >= 8]

    counts = (min(_BLOCKS[values.ndim], max(n // 8, 1)) for n in values.shape)
    cuts = (np.array_split(np.arange(n), k) for n, k in zip(values.shape, counts, strict=True))
    blocks = failures(scores[np.ix_(*block)] for block in itertools.product(*cuts))
    if len(blocks) < 4 or sum(blocks) > len(blocks) // 8 * (values.ndim > 1):
        return False
    rows, cols = (max(n // 16, 2) for n in (values.shape[0], values.shape[-1]))
    margins = np.s_[:rows], np.s_[-rows:], np.s_[..., :cols], np.s_[..., -cols:]
    return values.ndim == 1 or sum(failures(scores[x] for x in margins)) <= 1


def _chance(scores: np.ndarray, order: int) -> float:
    """Of correlations as strong as these, in white noise."""
    correlations, pairs = lagged(scores, earlier(order, scores.ndim))
    return float(chi2.sf(pairs @ correlations**2, len(pairs)))


def clear_correlation(values: np.ndarray, order: int) -> float:
    """The strongest between neighbours, or zero if chance could explain them."""
    if np.isfinite(values).sum() < 20:
        return 0.0
    scores = normal_scores(values, np.random.default_rng(0))
    correlations = lagged(scores, earlier(order, scores.ndim))[0]
    return float(correlations[np.abs(correlations).argmax()] * (_chance(scores, order) < 1e-4))
