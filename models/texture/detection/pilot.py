"""A quick outline about the test's window, by least squares and smoothing."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import brentq
from scipy.special import logsumexp

from ..maths.lattice import complete, earlier, neighbours
from ..maths.windows import bounds

_ROUNDS, _SETTLED = 8, 0.02  # the share of the patch that may still change
_MOST_ROWS, _RIDGE = 100_000, 0.01
_CLEAR = 2.5  # the sds of the smoothed scores from either texture's mean to the threshold
_BLOCKS = (4, 8, 16, 32)
_CHANCE = 0.6  # a weight above this arises when the model is right, too


class Pilot(NamedTuple):
    """`ratios` are each pixel's log likelihood ratio, and zero where it is not `modelled`."""

    mask: np.ndarray
    ratios: np.ndarray
    modelled: np.ndarray

    @property
    def gain(self) -> float:
        """What a typical pixel tells of its label, in nats."""
        inside, outside = (self.ratios[self.modelled & x].mean() for x in (self.mask, ~self.mask))
        return float(np.sqrt(max(inside, 1e-4) * max(-outside, 1e-4)))


def pilot(values: np.ndarray, order: int, textured: bool, seed: np.ndarray) -> Pilot:
    """Fit both textures, redraw the outline, and so on. NaN marks a missing pixel."""
    offsets, observed, mask = earlier(order, seed.ndim), np.isfinite(values), seed
    modelled = complete(observed, offsets) if textured else observed
    x = np.nan_to_num((values - np.nanmean(values)) / np.nanstd(values))
    columns = [np.ones_like(x), *neighbours(x, offsets)]

    def ratios(mask: np.ndarray) -> np.ndarray:
        outer = _densities(x, columns if textured else columns[:1], modelled & ~mask)
        return modelled * (_densities(x, columns, modelled & mask) - outer)

    for _ in range(_ROUNDS):
        new = _redrawn(Pilot(mask, ratios(mask), modelled), seed)
        held = np.sum(new & modelled)
        if not 3 * len(columns) <= held <= modelled.sum() * (0.5 if textured else 0.9):
            break
        mask, change = new, np.sum(new != mask)
        if change <= _SETTLED * mask.sum():
            break
    return Pilot(mask, ratios(mask), modelled)


def _densities(x: np.ndarray, columns: list[np.ndarray], used: np.ndarray) -> np.ndarray:
    """Of all pixels, under the regression of those that are `used`."""
    rows = np.flatnonzero(used)
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    z, y = np.column_stack([each.flat[rows] for each in columns]), x.flat[rows]
    weights = np.linalg.solve(z.T @ z + _RIDGE * np.eye(len(columns)), z.T @ y)
    variance = (np.sum((y - z @ weights) ** 2) + _RIDGE) / (len(y) + 1)
    rest = x - sum(a * b for a, b in zip(weights, columns, strict=True))
    return -(rest**2 / variance + np.log(variance)) / 2


def _redrawn(old: Pilot, seed: np.ndarray) -> np.ndarray:
    """Smooth bounded scores until the textures part, and keep the pieces that meet the seed."""
    scores, sides = np.tanh(old.ratios / 2), [old.modelled & x for x in (old.mask, ~old.mask)]
    high, low = (scores[x].mean() for x in sides)
    scores = (old.modelled * (scores - (high + low) / 2)).astype(np.float32)
    sides[0] &= ~grown(~old.mask, 3)
    width, widest = 0.7, max(old.mask.sum() ** (1 / seed.ndim) / 6, 1)
    while True:
        smooth = ndimage.gaussian_filter(scores, width, truncate=3)
        spread = max(smooth[x].std() for x in sides if x.any())
        if _CLEAR * spread <= (high - low) / 2 or (width := width * 1.3) > widest:
            break
    pieces: Any = ndimage.label(smooth > 0, np.ones((3,) * seed.ndim))
    shared = np.bincount(pieces[0][seed & old.mask], minlength=2)
    shared[0] = 0
    return np.isin(pieces[0], np.flatnonzero(shared > shared.max() / 4))


def weight_of(found: Pilot) -> float:
    """The power of the likelihood at which neither texture mimics the other more than it allows.

    If the model is right, a block's likelihood ratio for the wrong texture has a mean of one. In a
    photograph it is far greater. The weight is the power that brings it to one at all block sizes.
    """
    weight, mask = 1.0, found.mask
    for sign, side in ((-1, ~grown(~mask, 2)), (1, ~grown(mask, 2))):
        for block in _BLOCKS:
            within = ndimage.minimum_filter(side & found.modelled, block, mode="constant")
            sums = sign * ndimage.uniform_filter(found.ratios, block)[within] * block**mask.ndim
            sums = sums[:: len(sums) // _MOST_ROWS + 1]

            def excess(power: float, sums: np.ndarray = sums) -> Any:
                return logsumexp(power * sums) - np.log(len(sums))

            if len(sums) >= block**mask.ndim and excess(weight) > 0 > excess(1e-3):
                weight = float(brentq(excess, 1e-3, weight))  # pyright: ignore[reportArgumentType]
    return weight if weight < _CHANCE else 1.0


def grown(mask: np.ndarray, margin: int) -> np.ndarray:
    return np.asarray(ndimage.maximum_filter(mask, 2 * margin + 1), bool)


def best_box(ratios: np.ndarray, mask: np.ndarray) -> float:
    """The greatest sum over a box, by turns along each axis from the box around the mask."""
    box, best = [slice(*x) for x in bounds(mask)], 0.0
    for axis in [*range(mask.ndim)] * 3:
        box[axis] = slice(None)
        line = np.moveaxis(ratios[tuple(box)], axis, 0)
        totals = np.append(0, line.reshape(len(line), -1).sum(1).cumsum())
        stop = 1 + np.argmax(totals[1:] - np.minimum.accumulate(totals[:-1]))
        box[axis] = slice(start := totals[:stop].argmin(), stop)
        best = max(best, totals[stop] - totals[start])
    return best
