"""Where the sources are, and how surely: matched filters of several widths, and a watershed."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

_ISLAND = 3.0  # sds of a filter, above which pixels belong to some source
_SADDLES, _DIP = (4.5, 3.5, 2.5, 1.5), 0.2  # sds, for each filter; and a share
_NARROWEST, _WIDEST, _WIDTHS = 0.8, 3.5, 4  # pixels
_STEPS = 8  # in which peaks are counted, for each doubling of their height


class Excess(NamedTuple):
    """The image over its background, as (frame, row, col), with each pixel's inverse variance.

    correlation: how many times more a wide area's mean varies than under independent noise.
    blur: the sd of the point spread function, or zero. counts: whether the noise is Poisson.
    quantum: the variance that each unit of a source's own light adds.
    """

    values: np.ndarray
    weight: np.ndarray
    correlation: float
    blur: float
    counts: bool
    quantum: float = 0.0

    def inflation(self, width: float) -> float:
        """Of the variance under a Gaussian filter, if the noise's correlation is a Gaussian too."""
        return max(self.correlation / (1 + self.correlation / (4 * np.pi * width**2)), 1.0)


class Peak(NamedTuple):
    """At the filter that suits it best. `height` is in that filter's sds."""

    sign: int
    place: np.ndarray
    width: float
    height: float
    probability: float


def _filtered(excess: Excess, span: float, width: float) -> np.ndarray:
    """As standard normal scores. `span` is the filter's sd in frames."""

    def total(x: np.ndarray, power: int) -> np.ndarray:
        for axis, sd in enumerate((span, width, width)):
            steps = np.arange(-round(3.5 * sd), round(3.5 * sd) + 1) / max(sd, 1e-9)
            x = ndimage.correlate1d(x, np.exp(-power * steps**2 / 2), axis, mode="constant")
        return x

    variance = total(excess.weight, 2) + 1e-300
    z = total(excess.values * excess.weight, 1) / np.sqrt(variance * excess.inflation(width))
    if excess.counts:  # Wilson and Hilferty's cube root takes the skew out
        skew = total(excess.weight**2, 3) / np.maximum(variance, 1e-30) ** 1.5 + 1e-6
        z = np.where(z > 0, 6 / skew * (np.cbrt(1 + skew * z / 2) - 1) + skew / 6, z)
    return z


def _summits(z: np.ndarray, mask: np.ndarray, saddle: float) -> np.ndarray:
    """Peaks that stand so many sds above the way to any higher one, and a share of their height."""
    from skimage.morphology import h_maxima

    return (h_maxima(np.arcsinh(np.where(mask, z, 0) * _DIP / saddle), _DIP) > 0) & mask


def _parted(maps: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """About the summits of each filter, narrowest first, whose basins hold none of the earlier."""
    from skimage.measure import label
    from skimage.segmentation import watershed

    seeds = np.zeros(mask.shape, bool)
    for z, saddle in zip([*maps[:-1], maps.max(0)], _SADDLES, strict=True):
        summits = _summits(z, mask, saddle)
        basins = watershed(-z, label(summits), mask=mask)
        seeds |= summits & ~np.isin(basins, basins[seeds])
    return watershed(-maps.sum(0), label(seeds), mask=mask)


def find(excess: Excess) -> tuple[np.ndarray, list[Peak]]:
    """The candidates' regions, labelled from 1 in the order of their peaks."""
    frames, least = len(excess.values), max(excess.blur, _NARROWEST)
    widths = np.geomspace(least, max(_WIDEST, 2 * least), _WIDTHS)
    spans = [0.0] if frames == 1 else np.geomspace(0.5, frames / 2, 3)
    maps = np.zeros((2, _WIDTHS, *excess.values.shape[1:]), np.float32)
    for k, width in enumerate(widths):
        for z in (_filtered(excess, span, width) for span in spans):
            maps[:, k] = np.maximum(maps[:, k], [z.max(0), -z.min(0)])

    labels, found = np.zeros(maps.shape[2:], int), []
    for sign, own, other in zip((1, -1), maps, maps[::-1], strict=True):
        mask = (own.max(0) > _ISLAND) & (own.max(0) > other.max(0))
        parts = _parted(own, mask)
        labels = np.where(mask, parts + len(found), labels)
        for number, box in enumerate(ndimage.find_objects(parts), 1):
            heights = np.where(parts[box] == number, own[:, *box], 0)
            k, *place = np.unravel_index(
                _gains(heights, widths[:, None, None]).argmax(), heights.shape
            )
            at = np.add(place, [x.start for x in box])
            found.append(Peak(sign, at, float(widths[k]), float(heights[k, *place]), 0.0))
    trials = np.count_nonzero(excess.weight) * (1.6 if frames > 1 else 1.0)
    chances = _chances(found, trials)
    return labels, [x._replace(probability=p) for x, p in zip(found, chances, strict=True)]


def _gains(z: Any, width: Any) -> Any:
    """How rare such a peak is in noise, on a log scale. A narrow filter has more tries."""
    return np.where(z > _ISLAND, z**2 / 2 + 2 * np.log(width), -np.inf)


def _chances(peaks: list[Peak], pixels: float) -> np.ndarray:
    """That each peak is real: the density of real peaks at its height, against that of noise's.

    The second follows from the Euler characteristic of a smooth Gaussian field. The first is that
    of the surer peaks of its sign and about its width, up to twice its height, as far as those are
    real.
    """
    sign, width, z = np.reshape([(x.sign, x.width, x.height) for x in peaks], (-1, 3)).T
    gains, found = _gains(z, width), np.zeros(len(z))
    noise = _WIDTHS * pixels * z**2 * np.exp(-gains) / (2 * math.tau**1.5)
    steps = np.minimum(_STEPS * np.log2(np.maximum(z, 1)), 8 * _STEPS).astype(int)
    widths, kinds = np.unique(width, return_inverse=True)
    alike = np.exp(-2 * np.log(widths / widths[:, None]) ** 2)
    surer = {side: np.zeros((len(widths), 8 * _STEPS + 1)) for side in (1, -1)}
    for k in np.argsort(-gains):
        counts = surer[int(sign[k])]
        real = (0.5 + 1.5 * alike[kinds[k]] @ counts[:, : steps[k] + _STEPS].sum(1)) / z[k]
        found[k] = real / (real + noise[k])
        counts[kinds[k], steps[k]] += found[k]
    return found
