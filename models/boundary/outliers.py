"""Find hot and dead pixels. One is enough for a region's variance to form about it."""

from typing import cast

import numpy as np
from scipy import ndimage

from .frame import Frame

_LARGEST_CLUSTER = 3


def lone_outliers(frame: Frame, family: str) -> np.ndarray:
    """Flat indices of isolated pixels that lie far beyond the range of all but a few values."""
    values = frame.values.ravel()
    low, high = np.nanquantile(values, [0.005, 0.995])
    margin = 1.5 * (high - low) + 10 * (family == "poisson")
    far = np.flatnonzero((values < low - margin) | (values > high + margin))
    if family not in ("gaussian", "poisson") or low == high or not len(far):
        return far[:0]
    raster = frame.raster(far)
    clusters, _ = cast(tuple[np.ndarray, int], ndimage.label(raster.total(), np.ones((3, 3))))
    cluster = raster.read(clusters)
    return far[np.bincount(cluster)[cluster] <= _LARGEST_CLUSTER]
