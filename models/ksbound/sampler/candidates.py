"""The candidates among which each row chooses."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..maths.colours import Layout
from ..maths.race import Race, Rows
from .cuts import Cuts

_TRIES = 4


class Offers(NamedTuple):
    """By candidate, the current one first; then by colour, and by place or by row.

    since, block: from `Race.by_area`. `block` is a place within the colour.
    waits, luck: uniform numbers, and the logs of others. `luck` has one more than the candidates.
    """

    since: Any
    block: Any
    log_weight: Any
    first_gap: Any
    waits: Any
    luck: Any

    def of_colour(self, colour: Any) -> "Offers":
        return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, colour, 1, False), self)

    def first_gaps(self, alpha: Any, size: Any, horizon: Any) -> tuple[Any, Any]:
        """For one colour: each candidate's first gap, and its log prior weight.

        A row whose first stick comes after its `horizon` takes no area, and most draws from the
        prior are such. So one candidate stands for all of those, and the others come early enough.
        They lean towards the start, where a row can overtake its neighbours.
        """
        rate, current = size / (alpha + size), self.first_gap[0]
        early = -jnp.expm1(-rate * horizon)
        late = jnp.arange(_TRIES + 1)[:, None] == jnp.where(current > horizon, 0, 1)
        uniform = (
            self.waits.astype(rate.dtype).at[0].set(jnp.sqrt(-jnp.expm1(-rate * current) / early))
        )
        waits = -jnp.log1p(-jnp.where(late, uniform, uniform**2 * early)) / rate
        gaps = (jnp.where(late, horizon, 0) + waits).at[0].set(current)
        weight = jnp.where(late, -rate * horizon, jnp.log(2 * uniform * early / _TRIES))
        return gaps, self.log_weight + weight


def make_offers(key: Any, layout: Layout, cuts: Cuts, rows: Rows) -> tuple[Rows, Offers]:
    """The candidates, flat; and what a colour needs of them."""
    race, keys = Race.of(layout), jax.random.split(key, _TRIES + 1)
    colours, width = layout.area.shape

    def candidate(index: Any) -> Any:
        new = jax.lax.cond(index > 0, lambda: cuts.draw(keys[index]), lambda: rows)
        since, block = race.by_area(new)
        own = block.reshape(colours, width) - width * jnp.arange(colours, dtype=jnp.int32)[:, None]
        return new, since.reshape(colours, width), own, cuts.log_weight(new, block)

    candidates, since, block, weights = jax.lax.map(candidate, jnp.arange(_TRIES + 1))
    shape = 2 * _TRIES + 3, *layout.first.shape
    waits, luck = jnp.split(jax.random.uniform(keys[0], shape, jnp.float32, 1e-9), [_TRIES + 1])
    first_gap = jnp.take_along_axis(rows.gap.reshape(colours, width), layout.first, 1)
    return candidates, Offers(since, block, weights, first_gap[None], waits, jnp.log(luck))
