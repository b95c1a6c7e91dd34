"""Thin windows at every tilt, which find a scratch. NaN marks a missing pixel.

A line's sums are those of its two halves, each at half its rise. So all tilts of one length cost as
much as a few passes over the image. The statistic is the score test that belongs to the boxes'
regression at order 1, since that needs no products of one neighbour with another.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..maths.lattice import earlier, neighbours
from ..maths.tables import pooled
from ..maths.windows import Size, Window
from .statistics import LEAST_RESIDUAL, contrast, unexplained

_SHORTEST, _LONGEST = 16, 64  # cells


@dataclass(frozen=True)
class Lines:
    """Two cells wide, for cells of each of the `sides`, and in steps of half their length."""

    textured: bool
    shape: Size
    sides: tuple[int, ...]

    @property
    def work(self) -> int:
        return sum(100 * math.prod(self.shape) // side**2 for side in self.sides)

    def _terms(self, image: Any) -> list[Any]:
        """The count, the squared residual, and the residual times each regressor."""
        if self.textured:
            used, regressors, rest = unexplained(image, 1)
        else:
            used, rest = jnp.isfinite(image), jnp.nan_to_num(image)
            regressors = [1, *neighbours(rest, earlier(1, 2))]
        return [used.astype(rest.dtype), rest**2, *(rest * x for x in regressors)]

    def _statistic(self, least: int, pixels: Any, sums: Any) -> Any:
        count, squares, shift, *products = sums[..., :-1] + sums[..., 1:]
        variance = (squares + LEAST_RESIDUAL) / jnp.maximum(count, 1)
        # Where the pixels vary more, so do their neighbours.
        value = shift**2 + sum(x**2 for x in products) / jnp.maximum(variance, 1)
        value /= squares + LEAST_RESIDUAL
        if self.textured:
            value += contrast(count, squares, squares, pixels)
        return jnp.where(count >= least, value, 0)

    def values(self, image: Any) -> Iterator[tuple[int, int, int, Any]]:
        """The cells' side, the long axis, the length in cells, and the windows' values.

        Those are by step along; by rise, from minus the length in twos; and by first cell across.
        """
        terms = self._terms(image)
        pixels = terms[0].sum().astype(jnp.float32)
        for side in self.sides:
            cells = jnp.stack([pooled(x, side) for x in terms]).astype(jnp.float32)
            for axis, own in enumerate([cells, cells.transpose(0, 2, 1)]):
                for length, sums in _doubled(own):
                    if length >= _SHORTEST:
                        yield side, axis, length, self._statistic(length * side**2, pixels, sums)

    def maxima(self, image: Any, _: None = None) -> Any:
        """For each width and length, over both axes."""
        found: dict[tuple[int, int], Any] = {}
        for side, _axis, length, values in self.values(image):
            found[side, length] = jnp.maximum(found.get((side, length), 0), values.max())
        return jnp.array([*found.values()], image.dtype)

    def strongest(self, image: Any, _: None = None) -> Window:
        """In the order of `maxima`, along the first axis."""
        found: dict[tuple[int, int], Window] = {}
        for side, axis, length, values in self.values(image):
            tops = values.max(-1)  # a CPU finds a maximum far sooner than its place
            step, rise = jnp.unravel_index(tops.argmax(), tops.shape)
            across = values[step, rise].argmax()
            order = slice(None, None, 2 * axis - 1)
            start, size = jnp.stack([across, step * length // 2]), np.array([2, length])
            new = Window(
                tops.max(),
                side * start[order],
                side * size[order],
                side * (2 * rise - length),
            )
            old = found.get((side, length), new)
            better = new.strength > old.strength
            found[side, length] = Window._make(
                jnp.where(better, *x) for x in zip(new, old, strict=True)
            )
        return Window._make(map(jnp.stack, zip(*found.values(), strict=True)))


def _doubled(cells: Any) -> Iterator[tuple[int, Any]]:
    """From (term, along, across): each length, with its sums by (term, step, rise, across).

    Those lines overlap by half, and have even rises. Longer ones are made of all that do not.
    """
    sums, length = jnp.stack([cells] * 3, 2), 2
    while length <= min(_LONGEST, cells.shape[1]):
        yield length, _joined(sums[:, :-1], sums[:, 1:])[0]
        sums = jnp.pad(sums, [(0, 0), (0, sums.shape[1] % 2), (0, 0), (0, 0)])
        both = jnp.stack(_joined(sums[:, ::2], sums[:, 1::2]), 3)
        sums, length = both.reshape(*both.shape[:2], -1, both.shape[-1])[:, :, :-1], 2 * length


def _joined(first: Any, second: Any) -> tuple[Any, Any]:
    """With twice each rise, and with one more. Rows one entry longer shift each by its rise."""
    *leading, rises, across = first.shape
    flat = jnp.pad(second, [(0, 0)] * 3 + [(rises // 2 + 1,) * 2]).reshape(*leading, -1)
    width = across + rises + 2
    sheared = jnp.pad(flat, [(0, 0), (0, 0), (0, rises + width)]).reshape(*leading, -1, width)
    return first + sheared[..., :-1, 1 : across + 1], first + sheared[..., 1:, :across]
