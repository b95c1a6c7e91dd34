"""From draws of the region to each pixel's probability, and to one outline."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..layout import Stored
from ..maths.regions import sides
from ..maths.tables import accumulate, corners, signed_sum


def _corner(regions: np.ndarray, far: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    return tuple(regions[..., axis, end].ravel() for axis, end in enumerate(far))


def coverage(regions: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The share of the regions that hold each pixel."""
    steps = np.zeros(np.add(shape, 1), int)
    for _, far in corners(len(shape)):
        np.add.at(steps, _corner(regions, far), (-1) ** sum(far))
    return accumulate(steps, len(shape))[tuple(map(slice, shape))] / regions[..., 0, 0].size


def likeliest(regions: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """The draw that overlaps the others most, by about its expected Dice coefficient."""
    table, flat = (
        accumulate(np.pad(chances, (1, 0)), chances.ndim),
        regions.reshape(-1, chances.ndim, 2),
    )
    shared = signed_sum(chances.ndim, lambda far: table[_corner(flat, far)])
    return flat[np.argmax(shared / (sides(flat).prod(-1) + chances.sum()))]


class Outline(NamedTuple):
    """Each pixel's probability, and the best single mask."""

    chances: np.ndarray
    mask: np.ndarray


def outline_of(patch: Stored, shape: tuple[int, ...]) -> Outline:
    """A blob's cells could lie anywhere, so their probabilities are interpolated."""
    if patch.blob is None:
        chances = coverage(patch.regions, shape)
        return Outline(chances, coverage(likeliest(patch.regions, chances), shape) > 0)
    chances = patch.whole("probability", shape, 0)
    tent = np.convolve(np.ones(patch.side), [0.5, 0.5] if patch.side % 2 == 0 else [1]) / patch.side
    for axis in range(len(shape)):
        chances = np.clip(ndimage.convolve1d(chances, tent, axis), 0, 1)
    return Outline(chances, chances >= min(0.5, chances.max()))
