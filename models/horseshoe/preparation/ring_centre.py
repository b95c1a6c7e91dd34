"""Find the centre of concentric rings, within the frame or beyond it."""

from typing import Any, NamedTuple, cast

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize
from scipy.signal import fftconvolve, find_peaks

from .background import smoothed
from .ring_background import WINDOW, local_noise, radial_profile, ring_index

_MOST_SEARCHED = 60_000  # pixels


class Rings(NamedTuple):
    """`number` is that of distinct, complete rings about `center`."""

    center: tuple[float, ...]
    number: int


def find_rings(values: np.ndarray, valid: np.ndarray) -> Rings:
    """The centre about which the image's detail depends most on the radius alone."""
    noise = local_noise(values, valid)
    tamed = np.arcsinh(np.where(valid, values - np.median(values[valid]), 0) / (3 * noise))
    detail = (smoothed(tamed, valid, 0.8) - smoothed(tamed, valid, 6.0)) * valid
    places = np.argwhere(valid)
    places = places[np.random.default_rng(0).permutation(len(places))[:_MOST_SEARCHED]]
    heights = detail[tuple(places.T)]

    def unexplained(center: np.ndarray) -> float:
        radius = np.hypot(*(places - center).T)
        low, part = np.divmod(radius - radius.min(), 1)
        bins, shares = np.append(low, low + 1).astype(int), np.append(1 - part, part)
        sums = np.bincount(bins, shares * np.tile(heights, 2))
        return -np.sum(sums**2 / (np.bincount(bins, shares) + 5)) / np.sum(heights**2 + 1e-30)

    def refined(start: np.ndarray) -> Any:
        options = {"initial_simplex": start + 3 * np.eye(3, 2) - 1, "xatol": 0.02, "maxfev": 120}
        return minimize(unexplained, start, method="Nelder-Mead", options=options)

    # A centre within the frame is one of symmetry. One beyond it lies along the rings' normals.
    mirror = np.unravel_index(
        fftconvolve(detail, detail).argmax(), np.multiply(values.shape, 2) - 1
    )
    best = min(map(refined, (np.divide(mirror, 2), _along_normals(detail))), key=lambda x: x.fun)
    ring = ring_index(values.shape, best.x)
    profile, counts = radial_profile(np.where(valid, values, 0), valid, ring)
    peaks = find_peaks(profile, prominence=noise * (0.5 + 8 / np.sqrt(counts + 1e-9)), wlen=WINDOW)
    return Rings(tuple(map(float, best.x)), int(np.sum(counts[peaks[0]] >= 30)))


def _along_normals(detail: np.ndarray) -> np.ndarray:
    """Where the normals of the strongest ridges meet, by reweighted least squares."""
    down, right = (ndimage.gaussian_filter(detail, 1.0, cast(Any, x)) for x in ((1, 0), (0, 1)))
    turn = ndimage.gaussian_filter((right + 1j * down) ** 2, 3.0)
    strong = np.abs(turn) >= np.quantile(np.abs(turn), 0.8)
    angle, places = np.angle(turn[strong]) / 2, np.argwhere(strong)
    tangent, weight = np.column_stack([np.cos(angle), -np.sin(angle)]), np.ones(len(angle))
    center, offset = places.mean(0), np.sum(tangent * places, 1)
    for _ in range(12):
        center = np.linalg.lstsq((weight * tangent.T) @ tangent, (weight * tangent.T) @ offset)[0]
        miss = np.abs(tangent @ center - offset)
        weight = 1 / (1 + (miss / (np.median(miss) + 1e-9)) ** 2) ** 2
    return center
