"""Each source's flux, place and size, draw by draw.

The prior shrinks a faint source, by half or more if it is wide, and lends a bright one a halo. So
each draw is given a further Gaussian spot at the source, and a pedestal, with flat priors. They are
drawn from their conditional in each frame, given what the draw leaves of the image.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.optimize import least_squares
from scipy.signal import fftconvolve
from scipy.special import log_ndtr

from ...noise import lagged
from ..frame import Frame
from ..preparation.background import dilated
from ..sampler.quantities import THRESHOLD
from .finding import Excess, Peak, find

SAMPLES = 400
LEAST_KEPT = 0.001  # probability
_MARGIN, _CLEAR = 2, 4  # pixels about a source's region: its own, and no background
_SHARPEST, _WINDOW = 0.45, 1.4  # of a spot, in pixels; and of its window, in its widths
_CORE, _APERTURE = 2.0, 3.0  # widths
_WIDE = 2.0  # pixels
_BRIGHT = 3.0  # noise sds above zero


def measure(data: Frame, draws: np.ndarray) -> xr.Dataset:
    """From some whole draws of the signal. Each hot pixel follows the sources, on its own."""
    from skimage.segmentation import expand_labels

    rng, origin, shape = np.random.default_rng(0), data.origin, data.image.shape[-2:]
    draws = np.nan_to_num(draws, copy=False).reshape(len(draws), -1, *shape)
    hot = origin.hot.reshape(-1, *shape).any(0)
    seen = data.blur(draws, np).astype(np.float32) if data.blur else draws
    excess, sd = _excess(data, mean := seen.mean(0, float))
    first, found = find(excess)
    sure = np.isin(first, [k for k, x in enumerate(found, 1) if x.probability > 0.1])
    excess = _beside(excess, sure, origin.design.standardized == "auto")
    regions, peaks = find(excess)
    peaks = {k: x for k, x in enumerate(peaks, 1) if x.probability > LEAST_KEPT}
    if origin.design.basis == "polar":  # off the rings, a wide peak is the background's own miss
        ringed = (np.abs(mean) > THRESHOLD * sd).any(0)
        peaks = {k: x for k, x in peaks.items() if ringed[*x.place] or x.width < _WIDE}
    regions = expand_labels(np.where(np.isin(regions, [*peaks]), regions, 0), _MARGIN) * ~hot

    labels, rows, boxes = np.zeros(shape, np.int32), [], ndimage.find_objects(regions)
    for k, peak in peaks.items():
        if k <= len(boxes) and (box := boxes[k - 1]):
            pixels = tuple((np.argwhere(regions[box] == k) + [x.start for x in box]).T)
            if not excess.weight[:, *pixels].any():
                continue
            spot = _spot(excess, regions, k, peak)
            *samples, core = _source(excess, origin.psf, draws, seen, pixels, spot, rng)
            rows.append((*samples, peak.probability, False))
            labels[tuple(x[core] for x in pixels)] = len(rows)
    raw = (origin.values - origin.background).reshape(sd.shape)
    for row, col in np.argwhere(hot):
        flux = rng.normal(np.nan_to_num(raw[:, row, col]), sd[:, row, col], (SAMPLES, len(sd)))
        rows.append((flux, *np.outer([row, col, 0], np.ones(SAMPLES)), np.nan, True))
        labels[row, col] = len(rows)

    columns = [np.array(x, np.float32) for x in zip(*rows, strict=True)] or np.zeros((6, 0))
    flux, row, col, size, chance, lone = columns
    variables: dict[str, Any] = {
        name: (("source", "sample"), x.reshape(-1, SAMPLES))
        for name, x in {"at_row": row, "at_col": col, "size": size}.items()
    }
    variables["flux"] = ("source", "sample", "time"), flux.reshape(-1, SAMPLES, len(sd))
    variables |= {"probability": ("source", chance), "hot": ("source", lone)}
    variables["labels"] = ("row", "col"), labels
    return xr.Dataset(variables, {"source": np.arange(1, len(rows) + 1)})


def _excess(data: Frame, mean: np.ndarray) -> tuple[Excess, np.ndarray]:
    """With each pixel's noise."""
    origin = data.origin
    image, gain, observed = (
        np.broadcast_to(x, data.image.shape).reshape(mean.shape)
        for x in (data.image, data.gain, data.observed & ~origin.hot)
    )
    values, sd = image * gain, gain * data.noise
    if data.floor is not None:  # a clipped pixel counts as its expected value
        floor = np.broadcast_to(data.floor * data.gain, data.image.shape).reshape(mean.shape)
        below = (floor - mean) / sd
        fall = np.exp(-(below**2) / 2 - log_ndtr(below)) / np.sqrt(2 * np.pi)
        values = np.where(values <= floor, mean - sd * fall, values)
    blur = 0.0 if origin.psf is None else float(4 * np.pi * np.sum(origin.psf**2)) ** -0.5
    correlation = float(data.weight) ** -1.25  # as the weight was found from it
    counts, weight = data.counts is not None, observed / sd**2
    return Excess(values, weight, correlation, blur, counts, 1.0 if counts else _quantum(data)), sd


def _quantum(data: Frame) -> float:
    """Whole values on a bright background are a detector's, and its noise shows their photons."""
    origin = data.origin
    values, level, sd = (
        np.broadcast_to(x, data.image.shape)[data.observed]
        for x in (origin.values, origin.background, data.gain * data.noise)
    )
    if (values % 1).any() or np.median(level / sd) < _BRIGHT:
        return 0.0
    return float(np.median(sd**2 / np.maximum(level, sd)))


def _beside(excess: Excess, sources: np.ndarray, levelled: bool) -> Excess:
    """With what the pixels away from those sources say of the background and the noise.

    The wings of faint sources lift the one, and a correlation that is too slight to become a term
    of the model would still add false sources.
    """
    weight = excess.weight * ~dilated(sources, _CLEAR)
    if weight.sum() < 0.1 * excess.weight.sum():
        return excess
    values = excess.values
    if levelled:
        lift = np.sum(weight * values, (1, 2)) / np.maximum(weight.sum((1, 2)), 1e-300)
        values = values - lift[:, None, None]
    near = lagged(np.where(weight > 0, values * np.sqrt(weight), np.nan), np.eye(3, dtype=int)[1:])
    correlation = max(float(np.prod(1 + 2 * near[0])), excess.correlation)
    return excess._replace(values=values, correlation=correlation)


def _box(center: Any, width: float, shape: tuple[int, ...]) -> tuple[slice, ...]:
    ends = np.rint(np.add(center, [[-3.5 * width - 1], [3.5 * width + 2]])).astype(int)
    return tuple(slice(*x) for x in np.clip(ends, 0, shape).T)


def _spot(excess: Excess, regions: np.ndarray, number: int, peak: Peak) -> np.ndarray:
    """The row, column and sd of the Gaussian that fits best after the blur, away from others."""
    box = _box(peak.place, 1.3 * peak.width + 0.5, regions.shape)
    places = np.argwhere(np.isin(regions[box], [0, number])) + [x.start for x in box]
    weight, values = excess.weight[:, *places.T], excess.values[:, *places.T]

    def bell(spot: np.ndarray) -> np.ndarray:
        return np.exp(-((places - spot[:2]) ** 2).sum(1) / (2 * spot[2] ** 2))

    start = np.append(peak.place, peak.width)
    share = np.maximum(peak.sign * (weight * values) @ bell(start), 1e-30)  # of each frame
    share /= share.max()
    root = np.sqrt(share**2 @ weight)
    target = share @ (weight * values) / np.maximum(root, 1e-300)

    def misfit(spot: np.ndarray) -> np.ndarray:
        own = root * bell(spot)
        return target - own * (own @ target) / (own @ own + 1e-300)

    near = peak.place + np.array([[-2], [2]]) * peak.width
    low, high = np.clip(near, -0.5, np.subtract(regions.shape, 0.5))
    bounds = [*low, max(0.9 * excess.blur, 0.5)], [*high, 2 * peak.width + 1]
    return least_squares(misfit, start, bounds=bounds, xtol=1e-3, max_nfev=20).x


def _aperture(excess: Excess, seen: Any, region: Any, spot: np.ndarray) -> tuple[Any, Any]:
    """Which of the region's pixels are its core; and the places of those that are summed."""
    away = np.linalg.norm(np.transpose(region) - spot[:2], axis=1) / spot[2]
    sure = (np.abs(seen[:, :, *region].mean(0)) * np.sqrt(excess.weight[:, *region])).max(0) > 1
    within = tuple(x - x.min() for x in region)
    mask = np.zeros(np.max(within, 1) + 1, bool)
    mask[within] = sure
    summed = dilated(mask, _MARGIN)[within] | (away <= max(_APERTURE, away.min()))
    return sure | (away <= max(_CORE, away.min())), tuple(x[summed] for x in region)


def _source(
    excess: Excess, psf: Any, draws: Any, seen: Any, pixels: Any, spot: np.ndarray, rng: Any
) -> tuple[Any, ...]:
    """Samples of the flux in each frame, the row, the column and the size; and the core."""
    *center, width = spot
    own = np.sqrt(max(width**2 - excess.blur**2, _SHARPEST**2))
    core, pixels = _aperture(excess, seen, pixels, spot)
    reach = np.abs(np.transpose(pixels) - center).max()
    box = _box(center, max(width, reach / 3.5), excess.values.shape[1:])
    rows, cols = np.mgrid[box] - np.reshape(center, (2, 1, 1))
    pedestal = np.zeros(rows.shape)
    pedestal[*(x - side.start for x, side in zip(pixels, box, strict=True))] = 1
    bell = np.exp(-(rows**2 + cols**2) / (2 * own**2))
    shapes = bell * np.array([1 + 0 * rows, rows / own, cols / own, (rows**2 + cols**2) / own**2])
    shapes = np.concatenate([shapes, pedestal[None]])
    blurred = shapes if psf is None else fftconvolve(shapes, psf[None], "same", (1, 2))

    frames = len(excess.values)
    weight, mean = excess.weight[:, *box], seen[:, :, *box].mean(0)
    weight = weight / (1 + weight * excess.quantum * np.maximum(mean, 0))
    design, weight = blurred.reshape(5, -1), weight.reshape(frames, -1) / excess.inflation(width)
    left = (excess.values[:, *box] - seen[:, :, *box]).reshape(len(seen), frames, -1)
    precision = (design * weight[:, None]) @ design.T
    ridge = 1e-6 * max(precision.max(), excess.weight[:, *pixels].max()) * np.eye(5)
    root = np.linalg.inv(np.linalg.cholesky(precision + ridge))
    chosen = np.arange(SAMPLES) * len(seen) // SAMPLES
    pull = np.einsum("tij,stj->sti", root, ((left * weight) @ design.T)[chosen])
    added = np.einsum("tij,sti->stj", root, pull + rng.normal(size=pull.shape))

    flux = draws[:, :, *pixels].sum(-1)[chosen] + added @ shapes.sum((1, 2))

    def powers(rows: Any, cols: Any) -> np.ndarray:
        square = rows**2 + cols**2
        windowed = np.exp(-square / (2 * window)) * np.array([1 + 0 * rows, rows, cols, square])
        return windowed.reshape(4, -1).T

    # Moments under a Gaussian window are steady. It narrows a Gaussian by a known factor.
    window = (_WINDOW * width) ** 2
    sums = (seen[:, :, *pixels].sum(1) @ powers(*(np.transpose(pixels) - center).T))[chosen]
    total, *moments = (sums + added.sum(1) @ (design @ powers(rows, cols))).T
    down, across, square = moments / total
    variance = np.clip((square - down**2 - across**2) / 2, 0, 0.9 * window)
    undo = window / (window - variance)
    size = np.sqrt(np.maximum(undo * variance - excess.blur**2, 0))
    return flux, center[0] + undo * down, center[1] + undo * across, size, core
