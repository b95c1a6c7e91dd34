"""The paper's statistic U, for a patch whose covariance is known.

A window's precision is the whole field's, but for a dense block among the pixels of its rim. The
first part comes from summed-area tables, and only the rim is multiplied out.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....inference.errors import InputError
from ..maths.lattice import earlier, neighbours
from ..maths.markov import MOST_DENSE, Markov
from ..maths.tables import signed_sum, table_of
from ..maths.windows import Size, Window, text

_AT_ONCE = 2048  # windows


class Form(NamedTuple):
    """x'(I - Γ⁻¹)x: `weights` of squares and of neighbours' products, and `block` at `rim`."""

    weights: Any
    rim: Any
    block: Any
    mean: Any
    scale: Any


@dataclass(frozen=True)
class Known:
    order: int
    shape: Size
    sizes: tuple[Size, ...]

    @property
    def work(self) -> int:
        """The numbers that one image's rims touch."""
        rim = 8 * max(map(sum, self.sizes)) ** (len(self.shape) - 1)
        return math.prod(self.shape) * len(self.sizes) * rim

    def forms(self, field: Markov) -> list[Form]:
        offsets = np.array(earlier(self.order, len(self.shape)))
        weights = field.precision * np.append(-1, 2 * field.phi[tuple(offsets.T + self.order)])
        weights[0] += 1
        windows = sum(math.prod(self._positions(size)) for size in self.sizes)
        return [self._form(field, weights, size, math.log(max(windows, 2))) for size in self.sizes]

    def _positions(self, size: Size) -> Size:
        return tuple(n - side + 1 for n, side in zip(self.shape, size, strict=True))

    def _form(self, field: Markov, weights: np.ndarray, size: Size, log_count: float) -> Form:
        if math.prod(size) > MOST_DENSE:
            raise InputError(
                f"With phi given, a window may have {MOST_DENSE:,} pixels, and not {text(size)}."
            )
        values, vectors = np.linalg.eigh(field.covariance(size))
        places = np.indices(size).reshape(len(size), -1)
        on_rim = (np.minimum(places, np.array(size)[:, None] - 1 - places) < self.order).any(0)
        rim, gains = places[:, on_rim], 1 - 1 / values
        lags = rim[:, :, None] - rim[:, None]
        near = np.abs(lags).max(0) <= self.order
        sparse = np.eye(len(near)) - near * field.phi[tuple(lags * near + self.order)]
        block = field.precision * sparse - (vectors[on_rim] / values) @ vectors[on_rim].T
        scale = np.linalg.norm(gains) * log_count**0.5 + np.abs(gains).max() * log_count
        return Form(
            weights, np.ravel_multi_index(tuple(rim), self.shape), block, gains.sum(), scale
        )

    def values(self, image: Any, forms: list[Form]) -> list[Any]:
        """For each size, at every position. Missing pixels count as zero."""
        x, axes = jnp.nan_to_num(image), len(self.shape)
        steps = (0,) * axes, *earlier(self.order, axes)
        tables = [table_of(x * other) for other in neighbours(x, steps)]
        return [
            self._values(x, tables, steps, *each) for each in zip(self.sizes, forms, strict=True)
        ]

    def _values(self, x: Any, tables: Any, steps: Any, size: Size, form: Form) -> Any:
        positions = self._positions(size)

        def within(table: Any, step: Size) -> Any:
            ends = np.stack([np.maximum(np.negative(step), 0), size - np.maximum(step, 0)], 1)

            def at(far: tuple[int, ...]) -> Any:
                corner = ends[range(len(far)), far]
                return jax.lax.slice(table, corner.tolist(), (corner + positions).tolist())

            return signed_sum(len(size), at)

        def at_rim(first: Any) -> Any:
            rim = x.ravel()[first + form.rim]
            return rim @ form.block @ rim

        firsts = jnp.arange(x.size).reshape(x.shape)[tuple(map(slice, positions))].ravel()
        dense = jax.lax.map(at_rim, firsts, batch_size=min(_AT_ONCE, len(firsts)))
        sparse = jnp.tensordot(form.weights, jnp.stack(list(map(within, tables, steps))), 1)
        return (sparse + dense.reshape(positions) - form.mean) / form.scale

    def maxima(self, image: Any, forms: list[Form]) -> Any:
        return jnp.stack([values.max() for values in self.values(image, forms)])

    def strongest(self, image: Any, forms: list[Form]) -> Window:
        found = [jnp.unravel_index(x.argmax(), x.shape) for x in self.values(image, forms)]
        sizes: Any = np.array(self.sizes)
        return Window(self.maxima(image, forms), jnp.array(found), sizes, 0 * sizes[:, 0])
