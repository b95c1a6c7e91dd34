"""A quick outline about the test's window, by least squares and smoothing."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import brentq
from scipy.special import logsumexp
from scipy.stats import kurtosis

from ..maths.lattice import complete, earlier, neighbours
from ..maths.windows import bounds

_ROUNDS, _SETTLED = 8, 0.02  # the share of the patch that may still change
_MOST_ROWS, _RIDGE = 100_000, 0.01
_CLEAR = 2.5  # the sds of the smoothed scores from either texture's mean to the threshold
_HEAVY, _WIDER = 0.7, (4, 10)  # excess kurtosis; pixels
_BLOCKS = (4, 8, 16, 32)
_CHANCE = 0.6  # a weight above this arises when the model is right, too


class Pilot(NamedTuple):
    """`ratios` are each pixel's log likelihood ratio, and zero where it is not `modelled`.

    total: the whole image's log likelihood, up to a constant.
    """

    mask: np.ndarray
    ratios: np.ndarray
    modelled: np.ndarray
    total: float

    @property
    def gain(self) -> float:
        """What a typical pixel tells of its label, in nats."""
        inside, outside = (self.ratios[self.modelled & x].mean() for x in (self.mask, ~self.mask))
        return float(np.sqrt(max(inside, 1e-4) * max(-outside, 1e-4)))


class Outliner:
    """For one image, in which NaN marks a missing pixel.

    If its residuals have heavy tails, it draws with Laplace's density. A Gaussian one would end
    the patch at its first sharp edge.
    """

    def __init__(self, values: np.ndarray, order: int, textured: bool) -> None:
        offsets, observed = earlier(order, values.ndim), np.isfinite(values)
        self._modelled = complete(observed, offsets) if textured else observed
        self._x = np.nan_to_num((values - np.nanmean(values)) / np.nanstd(values))
        self._columns = [np.ones_like(self._x), *neighbours(self._x, offsets)]
        self._textured = textured

    def _residuals(self, used: np.ndarray, white: bool = False) -> np.ndarray:
        """Of all pixels, under the regression of those that are `used`."""
        rows, columns = np.flatnonzero(used), self._columns[: 1 if white else None]
        rows = rows[:: len(rows) // _MOST_ROWS + 1]
        z = np.column_stack([each.flat[rows] for each in columns])
        weights = np.linalg.solve(z.T @ z + _RIDGE * np.eye(len(columns)), z.T @ self._x.flat[rows])
        return self._x - sum(a * b for a, b in zip(weights, columns, strict=True))

    def at(self, mask: np.ndarray, power: int = 2) -> Pilot:
        """With both textures fitted to that outline. The power is 2 for Gauss, or 1 for Laplace."""
        densities = []
        for side, white in ((mask, False), (~mask, not self._textured)):
            used = self._modelled & side
            sizes = np.abs(self._residuals(used, white)) ** power
            scale = (sizes[used].sum() + _RIDGE) / (used.sum() + 1)
            densities.append(-(sizes / scale + np.log(scale)) / power)
        total = float(np.where(mask, *densities)[self._modelled].sum())
        return Pilot(mask, self._modelled * np.subtract(*densities), self._modelled, total)

    def over_a_box(self, mask: np.ndarray, power: int) -> float:
        """What that outline gains in log likelihood over the best box near it."""
        starts = [mask, grown(mask, _WIDER[0])]
        return self.at(mask, power).total - self.box_near(starts, power).total

    def box_near(self, starts: list[np.ndarray], power: int = 2) -> Pilot:
        each = [self.at(x, power) for x in starts]
        for _ in range(3):
            each = [self.at(_best_box(x), power) for x in each]
        return max(each, key=lambda x: x.total)

    def settled(self, seed: np.ndarray, power: int = 2) -> Pilot:
        """Fit both textures, redraw the outline, and so on."""
        found = self.at(seed, power)
        for _ in range(_ROUNDS):
            if not self._possible(mask := _redrawn(found, seed)):
                break
            change, found = np.sum(mask != found.mask), self.at(mask, power)
            if change <= _SETTLED * mask.sum():
                break
        return found

    def _possible(self, mask: np.ndarray) -> bool:
        most = self._modelled.sum() * (0.5 if self._textured else 0.9)
        return bool(3 * len(self._columns) <= np.sum(mask & self._modelled) <= most)

    def rivals(self, seed: np.ndarray) -> list[np.ndarray]:
        """Outlines, the best first. A photograph's patch has parts, so wider starts are tried."""
        first = self.settled(seed).mask
        outside = self._modelled & ~grown(first, 2)
        if not (
            self._textured
            and outside.any()
            and kurtosis(self._residuals(outside)[outside]) > _HEAVY
        ):
            return [first]
        starts = [first, *filter(self._possible, (grown(first, x) for x in _WIDER))]
        found = [self.settled(x, 1) for x in starts]
        return [
            x.mask for x in sorted(found, key=lambda x: -np.clip(x.ratios[x.mask], -1, 1).sum())
        ]


def _redrawn(old: Pilot, seed: np.ndarray) -> np.ndarray:
    """Smooth bounded scores until the textures part, and keep the pieces that meet the seed.

    A series takes the likeliest interval about the seed's middle.
    """
    if seed.ndim == 1:
        totals, middle = np.append(0, old.ratios.cumsum()), int(np.median(np.flatnonzero(seed)))
        start, stop = middle - totals[middle::-1].argmin(), middle + totals[middle:].argmax()
        return np.isin(np.arange(len(seed)), range(start, stop))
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
    """A power of the likelihood that allows for either texture mimicking the other.

    If the model is right, a block's likelihood ratio for the wrong texture has a mean of one. In a
    photograph it is far greater. The weight is the root of the power that brings it to one at all
    block sizes. That power itself answers for the worst place, and spoils the outline elsewhere.
    """
    weight, mask = 1.0, found.mask
    for sign, side in ((-1, ~grown(~mask, 2)), (1, ~grown(mask, 2))):
        for block in _BLOCKS:
            within: Any = ndimage.minimum_filter(side & found.modelled, block, mode="constant")
            sums = sign * ndimage.uniform_filter(found.ratios, block)[within] * block**mask.ndim
            sums = sums[:: len(sums) // _MOST_ROWS + 1]

            def excess(power: float, sums: np.ndarray = sums) -> Any:
                return logsumexp(power * sums) - np.log(len(sums))

            if len(sums) >= block**mask.ndim and excess(weight) > 0 > excess(1e-3):
                weight = float(brentq(excess, 1e-3, weight))  # pyright: ignore[reportArgumentType]
    return weight**0.5 if weight < _CHANCE else 1.0


def grown(mask: np.ndarray, margin: int) -> np.ndarray:
    return np.asarray(ndimage.maximum_filter(mask, 2 * margin + 1), bool)


def _best_box(old: Pilot) -> np.ndarray:
    """With the greatest sum of ratios, by turns along each axis from the box around the mask."""
    box, mask = [slice(*x) for x in bounds(old.mask)], np.zeros_like(old.mask)
    for axis in [*range(mask.ndim)] * 3:
        box[axis] = slice(None)
        line = np.moveaxis(old.ratios[tuple(box)], axis, 0)
        totals = np.append(0, line.reshape(len(line), -1).sum(1).cumsum())
        stop = 1 + np.argmax(totals[1:] - np.minimum.accumulate(totals[:-1]))
        box[axis] = slice(totals[:stop].argmin(), stop)
    mask[tuple(box)] = True
    return mask
