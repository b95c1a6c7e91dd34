"""A proposal over all regions: cells of similar ones, each weighed by the scan of one of them.

Along each axis, a class of lengths has cells whose starts are a step apart. Steps grow with the
length, and are all 1 where the regions are few enough. The proposal is then the exact posterior.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..maths.regions import sides

_USUAL, _MOST = 2_500_000, 20_000_000  # cells
_TICKETS, _EVEN_SHARE = 2**30, 0.1


class Axis(NamedTuple):
    """By cell, the least `start` and `length`, and how many of each it spans: `step` and `span`.

    `first` gives a length's first cell.
    """

    start: Any
    length: Any
    step: Any
    span: Any
    first: Any


def _classes(lengths: np.ndarray, fineness: int) -> np.ndarray:
    """Rows of a least length, a step and a span. A class spans only lengths that can occur."""
    rows, index = [], 0
    while index < len(lengths):
        length = int(lengths[index])
        step = max(length // fineness, 1)
        last = min(index + step, len(lengths)) - 1
        span = last - index + 1 if lengths[last] - length == last - index else 1
        rows.append((length, step, span))
        index += span
    return np.array(rows)


def _axis(extent: int, classes: np.ndarray) -> Axis:
    counts = (extent - classes[:, 0]) // classes[:, 1] + 1
    firsts, first = np.cumsum(counts) - counts, np.zeros(extent + 1, int)
    for (length, _, span), index in zip(classes, firsts, strict=True):
        first[length : length + span] = index
    length, step, span = np.repeat(classes, counts, 0).T
    start = (np.arange(counts.sum()) - np.repeat(firsts, counts)) * step
    return Axis._make(x.astype(np.int32) for x in (start, length, step, span, first))


def make_axes(shape: tuple[int, ...], sizes: np.ndarray, cost: float) -> list[Axis]:
    """The finest that are affordable, if a region costs that many times the usual."""
    lengths, classes = [np.unique(column) for column in sizes.T], []
    every = (max(shape),) * (len(sizes) <= 10_000)  # more sizes than that never are
    for fineness in (*every, 64, 32, 16, 8, 6, 4, 3, 2, 1):
        classes = [_classes(x, fineness) for x in lengths]
        counts = (np.sum((n - x[:, 0]) // x[:, 1] + 1) for n, x in zip(shape, classes, strict=True))
        if math.prod(map(int, counts)) <= (_USUAL / cost if fineness > 2 else _MOST):
            break
    return list(map(_axis, shape, classes))


def middles(axes: list[Axis], cells: np.ndarray) -> np.ndarray:
    """A region near the middle of each of those cells, which are numbered in raster order."""
    found = []
    for axis, index in zip(axes, np.unravel_index(cells, grid(axes)), strict=True):
        extent = len(axis.first) - 1
        length = axis.length[index] + (axis.span[index] - 1) // 2
        start = np.minimum(axis.start[index] + axis.step[index] // 2, extent - length)
        found.append(np.stack([start, start + length], -1))
    return np.stack(found, -2)


def grid(axes: list[Axis]) -> tuple[int, ...]:
    return tuple(len(axis.start) for axis in axes)


class Cells(NamedTuple):
    """Cell i holds the tickets from `tickets[i]` up to the next. Whole numbers keep that exact."""

    axes: list[Axis]
    tickets: Any

    def draw(self, key: Any, shape: tuple[int, ...]) -> Any:
        """Some draws leave the image; their prior weight is zero."""
        first, second = jax.random.split(key)
        ticket = jax.random.randint(first, shape, 0, self.tickets[-1], np.int32)
        cells = jnp.unravel_index(
            jnp.searchsorted(self.tickets, ticket, "right") - 1, grid(self.axes)
        )
        found, chances = [], jax.random.uniform(second, (len(self.axes), 2, *shape))
        for axis, index, chance in zip(self.axes, cells, chances, strict=True):
            start = axis.start[index] + (chance[0] * axis.step[index]).astype(np.int32)
            length = axis.length[index] + (chance[1] * axis.span[index]).astype(np.int32)
            found.append(jnp.stack([start, start + length], -1))
        return jnp.stack(found, -2)

    def log_chance(self, regions: Any) -> Any:
        """Up to a constant, for regions that the prior allows."""
        cell, volume = 0, 1.0
        for k, axis in enumerate(self.axes):
            first = axis.first[sides(regions)[..., k]]
            cell = cell * len(axis.start) + first + regions[..., k, 0] // axis.step[first]
            volume *= 1.0 * axis.step[first] * axis.span[first]
        return jnp.log((self.tickets[cell + 1] - self.tickets[cell]) / volume)


def scan_cells(axes: list[Axis], score: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    count = math.prod(grid(axes))
    parts = (np.arange(first, min(first + 2**18, count)) for first in range(0, count, 2**18))
    return np.concatenate([score(middles(axes, cells)) for cells in parts])


def make_cells(axes: list[Axis], scores: np.ndarray) -> Cells:
    """A share is spread as a prior would, since a cell's middle can misjudge the rest of it."""
    volume = reduce(np.multiply.outer, [1.0 * x.step * x.span for x in axes]).ravel()
    even = reduce(np.multiply.outer, [1.0 * x.step * x.span / x.length for x in axes]).ravel()
    mass = volume * np.exp(scores - scores.max())
    chances = (1 - _EVEN_SHARE) * mass / mass.sum() + _EVEN_SHARE * even / even.sum()
    return Cells(axes, np.append(0, np.cumsum(np.ceil(_TICKETS * chances))).astype(np.int32))
