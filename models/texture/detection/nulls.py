"""Images without a patch, for the scan to be compared with. NaN marks a missing pixel."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import fft
from scipy.special import ndtri

from ..maths.lattice import autoregression, complete, earlier
from ..maths.markov import filtered

_RICH_ORDER = {1: 20, 2: 3, 3: 2}
_ROWS_A_COEFFICIENT, _MARGIN = 30, 16


def _quantiles(count: int) -> np.ndarray:
    scores = ndtri((np.arange(count) + 0.5) / count)
    return scores / scores.std()


def normal_scores(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Normal quantiles in the order of the values, with ties broken at random.

    Any independent noise becomes a shuffle of the same numbers, whatever its distribution.
    """
    places = rng.permutation(np.flatnonzero(np.isfinite(values)))
    scores = np.full(values.shape, np.nan)
    scores.flat[places[np.argsort(values.flat[places], kind="stable")]] = _quantiles(len(places))
    return scores


def standardized(values: np.ndarray) -> np.ndarray:
    return (values - np.nanmean(values)) / np.nanstd(values)


def shuffles(observed: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    scores = _quantiles(int(observed.sum()))
    while True:
        image = np.full(observed.shape, np.nan)
        image[observed] = rng.permutation(scores)
        yield image


def gaussian_textures(values: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """With the spectrum of as rich an autoregression as the image can support."""
    observed, offsets = np.isfinite(values), ()
    for order in range(_RICH_ORDER[values.ndim], 0, -1):
        offsets = earlier(order, values.ndim)
        if complete(observed, offsets).sum() >= _ROWS_A_COEFFICIENT * len(offsets):
            break
    torus = tuple(fft.next_fast_len(n + _MARGIN, True) or n for n in values.shape)
    kernel = np.zeros(torus)
    kernel.flat[0], kernel[tuple(np.transpose(offsets))] = 1, -autoregression(values, offsets)[0]
    gain = 1 / np.maximum(np.abs(np.asarray(fft.rfftn(kernel))), 1e-5)
    while True:
        yield standardized(np.where(observed, filtered(rng, gain, torus, values.shape), np.nan))


def tiles(reference: np.ndarray, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """As many as fit without overlap. Overlapping ones would count the same evidence twice."""
    starts = (range(0, n - side + 1, side) for n, side in zip(reference.shape, shape, strict=True))
    for start in itertools.product(*starts):
        yield reference[tuple(map(slice, start, np.add(start, shape)))]
