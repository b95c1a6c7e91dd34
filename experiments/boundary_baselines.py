"""Other estimates of an outline, from values at points about a reference point in the unit square.

The paper names its two baselines but not their settings. These are ours.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

ANGLES = 2 * np.pi * np.arange(1000) / 1000
_HALF_WIDTH, _FEWEST = 0.01, 5  # of the band along a ray; points on each side of a split

Split = Callable[[np.ndarray], int]


def _steps(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each split's place, and the mean before it less the mean after."""
    places, sums = np.arange(_FEWEST, len(values) - _FEWEST + 1), np.cumsum(values)
    before = sums[places - 1]
    return places, before / places - (sums[-1] - before) / (len(values) - places)


def maximum_contrast(values: np.ndarray) -> int:
    places, steps = _steps(values)
    return places[np.abs(steps).argmax()]


def change_point(values: np.ndarray) -> int:
    """One change in a normal mean, if Schwarz's criterion finds any; otherwise the ray's end."""
    (places, steps), count = _steps(values), len(values)
    gains = steps**2 * places * (count - places) / count / max(values.var(), 1e-12)
    return places[gains.argmax()] if gains.max() > 2 * np.log(count) else count - 1


def along_rays(points: np.ndarray, values: np.ndarray, split: Split) -> np.ndarray:
    """A radius for each of `ANGLES`. `points` are complex, as column + i row."""
    radii = []
    for angle in ANGLES:
        turned = points * np.exp(-1j * angle)
        band = np.flatnonzero((turned.real > 0) & (np.abs(turned.imag) < _HALF_WIDTH))
        band = band[np.argsort(turned.real[band])]
        radii.append(turned.real[band[split(values[band])]])
    return np.array(radii)


def smoothed(radii: np.ndarray, bases: int) -> np.ndarray:
    """Fourier regression with a penalty on curvature, chosen by generalised cross-validation."""
    waves, count = np.fft.rfft(radii), len(radii)
    orders = np.arange(len(waves))
    gains = (orders <= bases // 2) / (1 + np.logspace(-8, 2, 41)[:, None] * orders**4.0)
    fits = np.fft.irfft(gains * waves, count)
    scores = ((fits - radii) ** 2).sum(1) / (count - 2 * gains.sum(1) + 1) ** 2
    return fits[scores.argmin()]


def otsu(image: np.ndarray) -> np.ndarray:
    """The filled piece about the middle, after a blur of a fiftieth of the side."""
    blurred = ndimage.gaussian_filter(image.astype(float), len(image) / 50)
    middle, above = (len(image) // 2,) * 2, blurred > threshold_otsu(blurred)
    pieces = ndimage.label(above == above[middle])[0]
    return ndimage.binary_fill_holes(pieces == pieces[middle])
