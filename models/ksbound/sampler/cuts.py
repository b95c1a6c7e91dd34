"""Candidate rows that are cut in two where the data suggest.

When α is small, the prior almost never proposes the one split that follows a border, and the edges
there then mix many times more slowly than the rest. So some candidates put the areas with the
lowest, or the highest, values in one block and the others in a second. All are weighted by the
prior over this mixture.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from ..maths.colours import Layout
from ..maths.race import Race, Rows

_SHARE = 0.25
_BITS = 20  # for each of three sums that are taken as one


class Cuts:
    """`values` has one for each area, and one for fillers."""

    def __init__(self, layout: Layout, values: Any, alpha: Any) -> None:
        self._race = race = Race.of(layout)
        self._alpha, self._shape = alpha, layout.first.shape
        self._row = (layout.row + self._shape[1] * jnp.arange(self._shape[0])[:, None]).ravel()
        self._sizes = jnp.take_along_axis(layout.size, layout.first, 1).ravel()
        self._sorted = race.places(values[layout.area.ravel()]) - race.row_start

        # For a row's size, and the size of its first block: the prior over the chance of that cut.
        size, first = jnp.ogrid[: race.longest + 1, : race.longest + 1]
        rest = jnp.maximum(size - first, 1)
        whole = gammaln(size) + gammaln(alpha + 1) - gammaln(alpha + size)
        choices = gammaln(size + 1) - gammaln(first + 1) - gammaln(rest + 1)
        self._ratio = jnp.exp(whole - choices) * alpha / rest * 2 * (size - 1)

    def draw(self, key: Any) -> Rows:
        race, keys = self._race, jax.random.split(key)
        pick = jax.random.uniform(keys[0], self._sizes.shape) / _SHARE * 2 * (self._sizes - 1)
        pick = jnp.where(pick < 2 * (self._sizes - 1), pick.astype(jnp.int32), -1)[self._row]
        cut, first = pick >= 0, pick // 2 + 1
        second = jnp.where(pick % 2, race.size - 1 - self._sorted, self._sorted) >= first
        order, gap = race.draw(keys[1], self._alpha, cut & (race.rank == first))
        order = jnp.where(cut, order >> 1 | second.astype(order.dtype) << 31, order)
        return Rows(order, jnp.where(cut & (race.rank != first) & (race.rank > 0), 0, gap))

    def log_weight(self, rows: Rows, block: Any) -> Any:
        """By colour and row. `block` is from `Race.by_area`."""
        race, sizes, mask = self._race, self._sizes, 2**_BITS - 1
        leading = jnp.where(block == race.row_start, 1 + (self._sorted.astype(int) << _BITS), 0)
        packed = leading + (((rows.gap > 0) & (race.rank > 0)).astype(int) << 2 * _BITS)
        sums = jax.ops.segment_sum(packed, self._row, len(sizes), indices_are_sorted=True)
        first, ranks, gaps = sums & mask, sums >> _BITS & mask, sums >> 2 * _BITS
        lowest = first * (first - 1) // 2
        is_cut = (gaps == 1) & ((ranks == lowest) | (ranks == first * (sizes - 1) - lowest))
        mixture = 1 - _SHARE + jnp.where(is_cut, _SHARE / self._ratio[sizes, first], 0)
        return -jnp.log(mixture).reshape(self._shape)
