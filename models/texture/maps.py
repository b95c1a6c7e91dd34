"""From draws of the region to each pixel's probability, and to one outline."""

import numpy as np

from .maths.regions import sides
from .maths.tables import accumulate, corners, signed_sum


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
