"""The background of a frame with concentric rings, and the shadows on it."""

from typing import Any

import numpy as np
from scipy import ndimage
from scipy.linalg import solveh_banded

from ...noise import robust_sd
from .background import Level, dilated, smoothed

WINDOW = 41  # pixels of radius, well above a ring's width


def local_noise(values: np.ndarray, valid: np.ndarray) -> float:
    steps = np.diff(np.where(valid, values, np.nan), axis=int(values.shape[0] == 1))
    steps = steps[np.isfinite(steps)]
    return (robust_sd(steps) / np.sqrt(2) if steps.size else 0.0) or 1.0


def ring_index(shape: tuple[int, ...], center: Any) -> np.ndarray:
    return np.rint(_radius(shape, center)).astype(int)


def _radius(shape: tuple[int, ...], center: Any) -> np.ndarray:
    """Counted from the innermost pixel."""
    radius = np.hypot(np.arange(shape[0])[:, None] - center[0], np.arange(shape[1]) - center[1])
    return radius - radius.min()


def radial_profile(values: np.ndarray, valid: np.ndarray, ring: np.ndarray) -> tuple[Any, Any]:
    """The median at each whole radius, with gaps bridged, and the number of pixels there."""
    counts = np.bincount(ring[valid], minlength=ring.max() + 1)
    seen = np.flatnonzero(counts)
    medians = ndimage.median(values[valid], ring[valid], seen)
    return np.interp(np.arange(len(counts)), seen, medians), counts


def _stiff_curve(values: np.ndarray, weights: np.ndarray, reach: float) -> np.ndarray:
    """Whittaker's smoother: it follows changes slower than `reach`, and bridges zero weights."""
    inner = np.ones(max(len(values) - 2, 0))
    if not len(inner) or np.count_nonzero(weights) < 3:
        return np.full(len(values), np.average(values, weights=weights + 1e-9))
    bands = [np.convolve(inner, x) for x in ([0, 0, 1], [0, -2, -2], [1, 4, 1])]
    bands = reach**4 * np.array(bands)
    bands[2] += weights
    return solveh_banded(bands, weights * values)


def shadows(values: np.ndarray, valid: np.ndarray, center: Any) -> np.ndarray:
    """Of an image of intensities: its beam stop, and whatever else is far darker than its ring."""
    ring, local = ring_index(values.shape, center), smoothed(values, valid, 1.0)
    profile, noise = radial_profile(values, valid, ring)[0], local_noise(values, valid)
    if np.median(values[valid]) < 4 * noise:
        return np.zeros(values.shape, bool)
    floor = ndimage.minimum_filter1d(profile, 9)[ring]
    dark = dilated(valid & (local < np.minimum(0.8 * floor, floor - 2 * noise)), 2)
    parts = ndimage.label(local < 0.5 * np.median(profile[: len(profile) // 3 + 1]))[0]  # pyright: ignore
    if label := parts.flat[ring.argmin()]:
        stop = parts == label
        if stop.mean() < 0.1:  # its half shadow grows with it
            dark |= dilated(stop, 2 + int(np.sqrt(stop.sum()) / 6))
    return dark & valid


def ring_level(values: np.ndarray, valid: np.ndarray, center: Any) -> Level:
    """A smooth radial background and noise, from the radii between the rings."""
    radius, ring = _radius(values.shape, center), ring_index(values.shape, center)
    profile, counts = radial_profile(values, valid, ring)

    def spread_out(curve: np.ndarray) -> np.ndarray:
        return np.interp(radius, np.arange(len(curve)), curve)

    def means(x: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        number = np.bincount(ring[used], minlength=len(counts))
        return np.bincount(ring[used], x[used], len(counts)) / np.maximum(number, 1), number

    start = ndimage.percentile_filter(profile, 25, WINDOW, mode="nearest")
    curve = ndimage.gaussian_filter1d(start, WINDOW / 8, mode="nearest")
    sd = np.full(len(curve), local_noise(values, valid))
    quiet = valid
    for _ in range(8):
        rest, reach = values - spread_out(curve), 4 * spread_out(sd)
        height = means(np.clip(rest, -reach, reach), valid)[0]
        on_ring = np.abs(height) > sd * (0.3 + 3 / np.sqrt(np.maximum(counts, 1)))
        between = ~dilated(on_ring, 1)
        calm = valid & between[ring] & (np.abs(rest) < reach)
        quiet = calm if calm.sum() > 0.05 * valid.sum() else quiet
        height, number = means(rest, quiet)
        weights = np.minimum(number / 300, 1)
        curve = _stiff_curve(curve + height, weights, 8.0)
        square = means((rest - height[ring]) ** 2, quiet)[0] * number / np.maximum(number - 1, 1)
        weights = weights * (square > 0) * (number > 10)
        if weights.any():
            sd = np.exp(_stiff_curve(np.log(square + (square == 0)), weights, 25.0) / 2)
    background, sd = spread_out(curve), spread_out(sd)
    background = background + smoothed(values - background, quiet, WINDOW / 2)
    note = (
        "The background and the noise are smooth in the radius, and come from between the rings: "
        f"typically {np.median(background):.4g} and {np.median(sd):.4g}."
    )
    return Level(background, sd, quiet, note)
