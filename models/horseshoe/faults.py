"""Pixels that measure nothing: markers, blank areas, and hot or dead single pixels."""

import numpy as np
from scipy import ndimage

from .background import robust_sd

_HOT, _CALM, _SPILL = 6.0, 3.5, 0.1
_BLANK = 5  # the side of the smallest blank area
_AROUND = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], bool)


def markers(values: np.ndarray) -> np.ndarray:
    """Detectors flag gaps and overflows by their type's maximum, or by -1 and -2 among counts."""
    if values.dtype.kind not in "iu" or values.dtype.itemsize < 2:
        return np.zeros(values.shape, bool)
    found, counts = values == np.iinfo(values.dtype).max, values[values >= 0]
    # Signed noise near zero has such values of its own, but also lower ones, or as many just above.
    if values.min() in (-1, -2) and np.sum(values < 0) > np.sum(counts <= 1):
        found |= values < 0
    return found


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
