"""Estimate a frame's background and noise, so that what is left over can be called signal."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import brentq
from scipy.special import polygamma
from scipy.stats import median_abs_deviation

from ...inference.errors import InputError

ENOUGH_BASELINES = 30
_CLIP, _CLIPPED_SD = 3.5, 0.99694  # the standard deviation of a normal that is cut off there
_UNEVEN = 0.4  # the spread, in noise sds, from which a curved background is preferred


class Level(NamedTuple):
    """`background` and `sd` are numbers or maps. `quiet` marks the pixels that gave them."""

    background: np.ndarray
    sd: np.ndarray
    quiet: np.ndarray
    note: str


def robust_sd(values: np.ndarray) -> float:
    """From the median deviation; for counts that are mostly equal, the plain one."""
    return float(median_abs_deviation(values, scale="normal") or values.std())  # pyright: ignore


def smoothed(values: np.ndarray, valid: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian average of the valid pixels."""
    total = ndimage.gaussian_filter(np.where(valid, values, 0.0), width, mode="constant")
    return total / np.maximum(ndimage.gaussian_filter(valid * 1.0, width, mode="constant"), 1e-3)


def dilated(mask: np.ndarray, steps: int) -> np.ndarray:
    return np.asarray(ndimage.binary_dilation(mask, iterations=steps), bool)


def flat_level(values: np.ndarray, valid: np.ndarray) -> Level:
    """A constant, or a quadratic where that is clearly better, fitted away from any sources."""
    level = _away_from_sources(values, valid, np.asarray(np.median(values[valid])), None)
    if values.ndim == 2 and min(values.shape) >= 16:
        rows, cols = (np.linspace(-1, 1, n) for n in values.shape)
        terms = [np.outer(rows**a, cols**b) for a in range(3) for b in range(3 - a)]
        design = np.stack(terms, -1)
        curved = _away_from_sources(
            values, valid, _least_squares(design, values, level.quiet), design
        )
        uneven = curved.background[valid].std() > _UNEVEN * curved.sd
        # A surface that bends towards a large source leaves fewer quiet pixels for its noise.
        crowded = curved.quiet.sum() / curved.sd > 0.95 * level.quiet.sum() / level.sd
        if uneven and crowded and curved.sd < 0.97 * level.sd:
            level = curved
    shape = "a quadratic surface" if level.background.ndim else f"{level.background:.4g}"
    return level._replace(
        note=f"Away from the sources, the background is {shape} and the noise {level.sd:.4g}."
    )


def _least_squares(design: np.ndarray, values: np.ndarray, used: np.ndarray) -> np.ndarray:
    part = design[used]
    return design @ np.linalg.lstsq(part.T @ part, part.T @ values[used])[0]


def _away_from_sources(values: np.ndarray, valid: np.ndarray, start: Any, design: Any) -> Level:
    background, quiet = start, valid
    sd = robust_sd((values - background)[valid])
    for _ in range(6):
        if not sd > 0 or (design is None and _noiseless(values, valid, start)):
            raise InputError(
                "The image has no noise away from its brightest pixels, so nothing can be weighed "
                "against it. Exclude any blank area, or give baseline frames."
            )
        rest = values - background
        calm = valid & (np.abs(rest) < _CLIP * sd)
        if values.ndim == 2:  # a faint source shows only in local means
            local = smoothed(np.clip(rest, -2 * _CLIP * sd, 2 * _CLIP * sd), valid, 1.5)
            source = np.abs(local) > _CLIP * robust_sd(local[quiet])
            apart = calm & ~dilated(source, 2)
            calm = apart if apart.sum() > 0.2 * valid.sum() else calm
        quiet = calm if np.ptp(values[calm]) > 0 or sd < 1e-3 * values[valid].std() else quiet
        background = (
            values[quiet].mean() if design is None else _least_squares(design, values, quiet)
        )
        sd = (values - background)[quiet].std() / _CLIPPED_SD
    return Level(np.asarray(background), np.asarray(sd), quiet, "")


def _noiseless(values: np.ndarray, valid: np.ndarray, median: Any) -> bool:
    """Most pixels are equal and the others lie in patches. Sparse counts have lone ones too."""
    other = valid & (values != median)
    if values.ndim != 2 or other.sum() > valid.sum() / 2:
        return False
    return bool(np.all(ndimage.correlate(other * 1, np.ones((3, 3), int))[other] > 1))


def baseline_level(frames: np.ndarray) -> Level:
    """Each pixel's mean and standard deviation over the baseline frames, as in the paper.

    `sd` is that of a new frame's distance from the mean. With few frames, a pixel's own variance
    is too rough, and is drawn towards its neighbours' as far as their scatter allows.
    """
    count = len(frames)
    mean = frames.mean(0, float)
    variance = np.asarray(sum((frame - mean) ** 2 for frame in frames)) / (count - 1)
    usable, freedom = np.isfinite(variance), count - 1.0
    note = f"Pixels are z-scored against {count} baseline frames."
    if count < ENOUGH_BASELINES:
        variance, freedom = _moderated(variance, usable, freedom)
        note += " With so few, each pixel's variance is pooled with its neighbours'."
    sd = np.sqrt(variance * (1 + 1 / count) / (1 - 2 / max(freedom, 4)))
    return Level(mean, sd, usable & (sd > 0), note)


def _moderated(variance: np.ndarray, usable: np.ndarray, freedom: float) -> tuple[Any, float]:
    """Empirical Bayes for scaled inverse chi-squared variances, by the moments of their logs."""
    alive = usable & (variance > 0)
    if not alive.any():
        return variance, freedom
    # Wide enough for some hundreds of degrees of freedom.
    near = (
        smoothed(variance, usable, max(5 / np.sqrt(freedom), 1.5)) if variance.ndim == 2 else None
    )
    near = np.full(variance.shape, variance[usable].mean()) if near is None else near
    excess = np.var(np.log(variance[alive] / near[alive])) - polygamma(1, freedom / 2)
    most = 300.0
    prior = most
    if excess > polygamma(1, most / 2):
        prior = max(float(brentq(lambda k: polygamma(1, k / 2) - excess, 1e-3, most)), 4.0)  # pyright: ignore
    pooled = ((prior - 2) * near + freedom * variance) / (prior + freedom)
    return np.where(alive | (freedom < 8), pooled, variance), prior + freedom


def neighbour_correlation(z: np.ndarray, quiet: np.ndarray) -> tuple[float, int]:
    """Between adjacent quiet pixels, and the number of such pairs."""
    z = np.where(quiet, z, np.nan)
    z = z - np.nanmean(z)
    products = np.append(z[1:] * z[:-1], z[:, 1:] * z[:, :-1])
    pairs = int(np.isfinite(products).sum())
    return float(np.nansum(products) / max(pairs, 1) / np.nanmean(z**2)), pairs
