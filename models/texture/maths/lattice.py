"""Neighbourhoods in a series, an image or a volume, and regressions on them."""

import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ....inference.arrays import pytree, static

Offset = tuple[int, ...]
_MOST_ROWS = 300_000


def earlier(order: int, axes: int) -> tuple[Offset, ...]:
    """The half of the neighbourhood of that radius that comes first in raster order.

    It is a square in an image. In a volume it is a ball, since a cube has too many voxels.
    """
    steps = itertools.product(range(-order, order + 1), repeat=axes)
    return tuple(x for x in steps if x < (0,) * axes and (axes < 3 or math.hypot(*x) <= order))


def neighbours(x: Any, offsets: Any) -> list[Any]:
    """For each offset, the array of every pixel's neighbour there; zero beyond the border."""
    reach = int(np.abs(offsets).max(initial=0))
    padded = (np if isinstance(x, np.ndarray) else jnp).pad(x, reach)
    return [
        padded[tuple(slice(reach + k, reach + k + n) for k, n in zip(step, x.shape, strict=True))]
        for step in offsets
    ]


def complete(observed: Any, offsets: Any) -> Any:
    """The pixels that are observed, with all of those neighbours."""
    for other in neighbours(observed, offsets):
        observed = observed & other
    return observed


def autoregression(values: np.ndarray, offsets: Any) -> tuple[np.ndarray, np.ndarray]:
    """Least-squares coefficients and residuals, from pixels with no NaN among those neighbours."""
    rows = np.flatnonzero(complete(np.isfinite(values), offsets))
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    if not len(rows):
        return np.zeros(len(offsets)), np.zeros(0)
    table = np.column_stack([x.flat[rows] for x in (*neighbours(values, offsets), values)])
    table -= table.mean(0)
    coefficients = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    return coefficients, table[:, -1] - table[:, :-1] @ coefficients


@pytree
class Lattice:
    """The pixels that are `modelled`. The others stay as they are `given`, and act as neighbours.

    centre: what pixels count from. Missing ones, and those beyond the border, have this value.
    """

    modelled: Any
    given: Any
    centre: Any
    offsets: tuple[Offset, ...] = static()
