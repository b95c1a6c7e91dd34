"""Frames whose noise is not Gaussian: photon counts, and values that are clipped from below."""

from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage, special

from ....inference.errors import InputError
from ...noise import CLEAR, Finding, Terms, clipping
from .background import Level, dilated, flat_level, uneven

_LOW = 30.0  # counts a pixel, from which a Gaussian serves as well
_WIDTHS = (1, 3, 7)  # of the boxes in which a source is sought
_SOURCE = 2e-5  # the p-value of a box's sum
_BLOCKS, _MOST_DEGREE = 24, 6
_LEAST_CLIPPED, _MOST_CLIPPED = 0.02, 0.9  # of the pixels


def counted(values: np.ndarray, valid: np.ndarray, asked: bool) -> tuple[Level, Any, Terms] | None:
    """The level, each pixel's normal score, and the terms; unless these are not counts."""
    counts = np.where(valid, values, 0.0)
    if not ((counts >= 0) & (counts % 1 == 0)).all():
        if asked:
            raise InputError(
                "The poisson family needs whole counts from 0 up. Divide out any gain."
            )
        return None
    if not asked and np.median(counts[valid]) > _LOW:
        return None
    quiet, degree = valid & (counts <= 3 * np.quantile(counts[valid], 0.7) + 3), 0
    background = np.asarray(counts[quiet].mean())
    for step in range(6):
        source = _sources(counts, valid, np.maximum(background, 1e-3))
        quiet = valid & ~source if (valid & ~source).sum() > 0.2 * valid.sum() else quiet
        if not counts[quiet].any():
            if asked:
                raise InputError("There is no count away from the sources, and so no background.")
            return None
        background, degree = _surface(counts, quiet, _MOST_DEGREE * (step > 1))
    mean = np.broadcast_to(background, counts.shape)[quiet]
    ratio = np.mean(((counts[quiet] - mean) ** 2 - counts[quiet]) / mean) + 1
    terms = {"counts": Finding(f"they are whole, at {mean.mean():.3g} a pixel in the background")}
    # Sparse counts are far from Gaussian in any case, and a source's wing adds to their spread.
    if abs(ratio - 1) > max(
        0.15 if mean.mean() > 0.5 else 0.6, -special.ndtri(CLEAR) * np.sqrt(2 / quiet.sum())
    ):
        if not asked:
            return None
        terms |= {"overdispersion": Finding(f"{ratio:.2g} times as much")} if ratio > 1 else {}
    if degree:
        terms["background"] = Finding(f"it runs from {mean.min():.3g} to {mean.max():.3g}")
    beyond = special.pdtrc(counts, background) + special.gammainc(
        np.maximum(counts, 1e-9), background
    )
    z = np.where(valid, -special.ndtri(np.clip(beyond / 2, 1e-300, 1 - 1e-16)), 0)
    z = np.where(z > 37, (counts - background) / np.sqrt(background), z)
    shape = "a smooth surface" if degree else f"{background:.4g} counts a pixel"
    note = f"Away from the sources, the background is {shape}."
    return Level(background, np.asarray(np.sqrt(background)), quiet, note), z, terms


def _sources(counts: np.ndarray, valid: np.ndarray, background: np.ndarray) -> np.ndarray:
    found, expected = np.zeros(counts.shape, bool), valid * background
    for width in _WIDTHS if counts.ndim == 2 else (1,):
        seen, mean = (
            ndimage.uniform_filter(x, width, mode="constant") * width**2 for x in (counts, expected)
        )
        far = np.flatnonzero((seen - mean) ** 2 > 9 * mean + 1e-6)
        seen, mean = seen.flat[far].round(), np.maximum(mean.flat[far], 0)
        tail = np.where(seen > mean, special.pdtrc(seen - 1, mean), special.pdtr(seen, mean))
        found.flat[far[tail < _SOURCE]] = True
    return dilated(found, 2) if counts.ndim == 2 else found


def _surface(counts: np.ndarray, quiet: np.ndarray, most: int) -> tuple[np.ndarray, int]:
    """The exponential of a Legendre series, of the least degree that the blocks' sums allow."""
    best, degree, level = None, 0, counts[quiet].mean()
    most = min(most, min(counts.shape) // 16 * 2) * (counts.ndim == 2)
    if most:
        axes = [np.linspace(-1, 1, n) for n in counts.shape]
        row, col = (np.arange(n) * _BLOCKS // n for n in counts.shape)
        block = (row[:, None] * _BLOCKS + col)[quiet]
        grid = (x[quiet] for x in np.meshgrid(*axes, indexing="ij"))
        area, sums, *places = (np.bincount(block, x) for x in (None, counts[quiet], *grid))
        area, sums, places = area[area > 0], sums[area > 0], np.array(places)[:, area > 0]
        height, terms = sums.sum() * (np.log(level) - 1), 1
        for trial in range(1, most + 1):
            kept = np.add.outer(*[np.arange(trial + 1)] * 2).ravel() <= trial
            design = legendre.legvander2d(places[0] / area, places[1] / area, [trial] * 2)[:, kept]
            beta = np.log(level) * np.eye(kept.sum())[0]
            for _ in range(12):
                mean = area * np.exp(design @ beta)
                ridge = design.T * mean @ design + 1e-3 * np.eye(len(beta))
                beta += np.clip(np.linalg.solve(ridge, design.T @ (sums - mean)), -1, 1)
            own = sums @ (design @ beta) - area @ np.exp(design @ beta)
            if special.chdtrc(kept.sum() - terms, max(2 * (own - height), 0)) < CLEAR:
                height, terms, degree, best = own, kept.sum(), trial, np.zeros(kept.shape)
                best[kept] = beta
        if best is not None:
            return np.exp(
                legendre.leggrid2d(axes[0], axes[1], best.reshape(degree + 1, -1))
            ), degree
    return np.asarray(level), 0


def censored(values: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, Finding] | None:
    """The frame with likely values below its floor, on which the other terms can be judged."""
    if not (found := clipping(values[valid])) or not np.isfinite(floor := found.size[0]):
        return None
    below = valid & (values <= floor)
    if not _LEAST_CLIPPED < (share := below.sum() / valid.sum()) < _MOST_CLIPPED:
        return None
    # Noise puts clipped pixels among the others. A dark area lies apart, and is no noise.
    beside = ndimage.uniform_filter(1.0 * (valid & ~below), 5)[below] > 1e-6
    if beside.mean() < 0.5:
        return None
    shares = share + (1 - share) * np.linspace(0.1, 0.7, 7)
    sd, background = np.polyfit(special.ndtri(shares), np.quantile(values[valid], shares), 1)
    rng, filled = np.random.default_rng(0), values
    for _ in range(8):
        tail = special.log_ndtr((floor - background) / sd) - rng.exponential(size=values.shape)
        filled = np.where(below, background + sd * special.ndtri_exp(tail), values)
        level = flat_level(filled, valid)
        if values.ndim == 2 and (surface := uneven(filled, valid, level)):
            level = flat_level(filled, valid, surface.size)
        background, sd = level.background, level.sd
    return filled, Finding(f"{below.sum()} pixels lie at the least value, {floor:g}", floor)
