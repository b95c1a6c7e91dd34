"""Pixels that measure nothing: blank areas, and hot or dead single pixels."""

import numpy as np
from scipy import ndimage

from .background import robust_sd

_HOT, _CALM, _SPILL = 6.0, 3.5, 0.1
_BLANK = 5  # the side of the smallest blank area
_AROUND = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], bool)


def blank(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Dark areas of one value, where the noise elsewhere rules out that this is chance."""
    filled = np.where(valid, values, np.inf)
    low, high = ndimage.minimum_filter(filled, _BLANK), ndimage.maximum_filter(filled, _BLANK)
    flat = np.asarray(ndimage.maximum_filter((low == high) & valid, _BLANK), bool)
    rest = values[valid & ~flat]
    if not flat.any() or len(levels := np.unique(rest)) < 10:
        return np.zeros(values.shape, bool)
    if robust_sd(rest) < 3 * np.median(np.diff(levels)):
        return np.zeros(values.shape, bool)
    return flat & ((values <= np.median(rest)) | (values == 0))


def hot(z: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Beyond 6 noise sds either way, with no neighbour beyond 3.5 or a tenth of that pixel."""
    found = np.zeros(z.shape, bool)
    for side in (np.where(valid, z, 0), np.where(valid, -z, 0)):
        nearby = ndimage.maximum_filter(side, footprint=_AROUND, mode="constant")
        found |= (side > _HOT) & (nearby < np.maximum(_CALM, _SPILL * side))
    return found
