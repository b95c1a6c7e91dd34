"""Estimate a frame's background and noise, so that what is left over can be called signal."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import brentq
from scipy.special import polygamma

from ....inference.errors import InputError
from ... import trends
from ...noise import Finding, robust_sd

ENOUGH_BASELINES = 30
_CLIP, _CLIPPED_SD = 3.5, 0.99694  # the standard deviation of a normal that is cut off there
_UNEVEN = 0.12  # the spread, in noise sds, from which a curved background is preferred


class Level(NamedTuple):
    """`background` and `sd` are numbers or maps. `quiet` marks the pixels that gave them."""

    background: np.ndarray
    sd: np.ndarray
    quiet: np.ndarray
    note: str


def smoothed(values: np.ndarray, valid: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian average of the valid pixels."""
    total = ndimage.gaussian_filter(np.where(valid, values, 0.0), width, mode="constant")
    return total / np.maximum(ndimage.gaussian_filter(valid * 1.0, width, mode="constant"), 1e-3)


def dilated(mask: np.ndarray, steps: int) -> np.ndarray:
    return np.asarray(ndimage.binary_dilation(mask, iterations=steps), bool)


def flat_level(
    values: np.ndarray, valid: np.ndarray, start: np.ndarray | None = None, spreads: bool = False
) -> Level:
    """A constant, or from that `start` a smooth surface, fitted away from any sources.

    With `spreads`, the noise is a smooth function of the background.
    """
    background = np.asarray(np.median(values[valid])) if start is None else start
    quiet, sd = valid, robust_sd((values - background)[valid])
    if not sd > 0 or (start is None and _noiseless(values, valid, background)):
        sd = 0.0
    for step in range(6):
        if not np.all(sd > 1e-7 * np.std(background)):
            raise InputError(
                "The image has no noise away from its brightest pixels, so nothing can be weighed "
                "against it. Exclude any blank area, or give baseline frames."
            )
        z = (values - background) / sd
        calm = valid & (np.abs(z) < _CLIP)
        if values.ndim == 2:  # a faint source shows only in local means
            local = smoothed(np.clip(z, -2 * _CLIP, 2 * _CLIP), valid, 1.5)
            source = np.abs(local) > _CLIP * robust_sd(local[quiet])
            apart = calm & ~dilated(source, 2)
            calm = apart if apart.sum() > 0.2 * valid.sum() else calm
        quiet = (
            calm if np.ptp(values[calm]) > 0 or np.max(sd) < 1e-3 * values[valid].std() else quiet
        )
        if start is None:
            background = values[quiet].mean()
        elif step % 2 == 0 and (found := _surface(values, valid, quiet, 0.0)):
            background = found.size
        sd = (values - background)[quiet].std() / _CLIPPED_SD
        if spreads and (
            found := trends.spread_with(background, np.where(quiet, values - background, np.nan))
        ):
            sd = found.size.at(background) / _CLIPPED_SD
    shape = "a smooth surface" if np.ndim(background) else f"{background:.4g}"
    size = f"{np.min(sd):.4g}" + f" to {np.max(sd):.4g}" * (np.ndim(sd) > 0)
    note = f"Away from the sources, the background is {shape} and the noise {size}."
    return Level(np.asarray(background), np.asarray(sd), quiet, note)


def _surface(values: np.ndarray, valid: Any, quiet: Any, least: float) -> Finding | None:
    """What looks like a source at a corner may be the surface's own miss, so it is fitted too.

    A surface has yet to be shown unless `least` is 0. On a small frame it then gets few degrees, or
    it would take up a wide source.
    """
    patches = np.asarray(ndimage.label(valid & ~quiet)[0])  # pyright: ignore[reportIndexIssue]
    used = valid & (quiet | np.isin(patches, patches[:: len(patches) - 1, :: patches.shape[1] - 1]))
    degree = min(values.shape) // 16 * 2 if least else min(values.shape) // 10 * 2
    found = trends.background(np.where(used, values, np.nan), least, degree)
    return found and found._replace(size=found.size.on(values.shape))


def uneven(values: np.ndarray, valid: np.ndarray, level: Level) -> Finding | None:
    """Its size is a surface to start from."""
    if min(values.shape) < 16 or not (found := _surface(values, valid, level.quiet, _UNEVEN)):
        return None
    # A surface that bends towards a large source leaves fewer quiet pixels for its noise.
    curved = flat_level(values, valid, found.size)
    crowded = curved.quiet.sum() / curved.sd > 0.95 * level.quiet.sum() / level.sd
    return found._replace(size=curved.background) if crowded else None


def spreading(values: np.ndarray, level: Level) -> Finding | None:
    rest = np.where(level.quiet, values - level.background, np.nan)
    return trends.spread_with(level.background, rest) if level.background.ndim else None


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
