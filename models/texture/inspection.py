"""What a look at the pixels tells before any fit: constant areas, and correlation."""

import itertools
import math
from collections.abc import Iterable

import numpy as np
from scipy import ndimage
from scipy.stats import chi2

from .lattice import earlier, neighbours
from .nulls import normal_scores

_LEAST_FLAT = {1: 9, 2: 5}  # the side of the smallest constant area
_BLOCKS = {1: 8, 2: 4}  # along each axis


def constant_areas(values: np.ndarray) -> np.ndarray:
    """Those too large to be chance, given how often the other pixels equal their neighbours."""
    least, known = _LEAST_FLAT[values.ndim], np.isfinite(values)

    def flat(side: int) -> np.ndarray:
        side |= 1
        low = ndimage.minimum_filter(
            np.where(known, values, -np.inf), side, mode="constant", cval=-np.inf
        )
        high = ndimage.maximum_filter(np.where(known, values, np.inf), side)
        return np.asarray(ndimage.maximum_filter(low == high, side, mode="constant"), bool)

    found = flat(least)
    if not found.any():
        return found
    counts = np.unique(values[known & ~found], return_counts=True)[1]
    if counts.sum() < 20:  # nothing else varies
        return found
    # Sparse counts hold long runs of zeros. Then zero is also the commonest value beside them.
    commonest = min(counts.max() / counts.sum(), 0.999)
    if commonest > 0.2 or len(counts) < 8:
        commonest = np.unique(values[known], return_counts=True)[1].max() / known.sum()
    pixels = math.log(1e-4 / values.size) / math.log(min(commonest, 0.999))
    side = math.ceil(pixels ** (1 / values.ndim))
    return found if side <= least else flat(side)


def _moments(scores: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """At each lag: the correlation, and the number of pairs."""
    known = np.isfinite(scores)
    x = np.where(known, scores - scores[known].mean(), 0)
    offsets = earlier(order, x.ndim)
    pairs = np.array([np.sum(known & other) for other in neighbours(known, offsets)])
    products = np.array([np.sum(x * other) for other in neighbours(x, offsets)])
    return products / np.maximum(pairs, 1) / max(np.mean(x[known] ** 2), 1e-12), pairs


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
    if len(blocks) < 4 or sum(blocks) > len(blocks) // 8 * (values.ndim - 1):
        return False
    rows, cols = (max(n // 16, 2) for n in (values.shape[0], values.shape[-1]))
    margins = np.s_[:rows], np.s_[-rows:], np.s_[..., :cols], np.s_[..., -cols:]
    return values.ndim == 1 or sum(failures(scores[x] for x in margins)) <= 1


def _chance(scores: np.ndarray, order: int) -> float:
    """Of correlations as strong as these, in white noise."""
    correlations, pairs = _moments(scores, order)
    return float(chi2.sf(pairs @ correlations**2, len(pairs)))


def clear_correlation(values: np.ndarray, order: int) -> float:
    """The strongest between neighbours, or zero if chance could explain them."""
    if np.isfinite(values).sum() < 20:
        return 0.0
    scores = normal_scores(values, np.random.default_rng(0))
    correlations = _moments(scores, order)[0]
    return float(correlations[np.abs(correlations).argmax()] * (_chance(scores, order) < 1e-4))
