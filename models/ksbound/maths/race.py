"""The untruncated prior, as a race.

Sticks arrive at every knot as a Poisson process of unit rate. A knot's row holds, for each area
about it, the time when a stick there first accepts that area. An area joins the earliest such
stick. Rows are independent, and each is made of independent parts:

- `order`, a uniform number for each entry, which ranks the areas;
- `gap`, the time from one rank to the next. With m areas left it is zero with probability
  m / (α + m), but never at first; otherwise it is exponential, at that same rate.

A run of ranks without a gap is a block: the areas that one stick accepts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .colours import Layout

NEVER = 1e30


class Rows(NamedTuple):
    """The parts, flat as in `Layout`."""

    order: Any
    gap: Any


class Race(NamedTuple):
    """The layout's `rank` and `size`, flat; and the length of the longest row."""

    rank: Any
    size: Any
    longest: int

    @classmethod
    def of(cls, layout: Layout) -> "Race":
        return cls(layout.rank.ravel(), layout.size.ravel(), layout.entries.shape[1])

    @property
    def length(self) -> int:
        return len(self.rank)

    @property
    def row_start(self) -> Any:
        return jnp.arange(self.length, dtype=jnp.int32) - self.rank

    def rate(self, alpha: Any) -> Any:
        left = self.size - self.rank
        return left / (alpha + left)

    def draw(self, key: Any, alpha: Any, opens: Any = False) -> Rows:
        """From the prior, given that a block starts wherever `opens`."""
        order, bits = jax.random.bits(key, (2, self.length), jnp.uint32)
        chance = jnp.where(opens | (self.rank == 0), 1, alpha / (alpha + self.size - self.rank))
        ratio = (chance * 2.0**32).astype(jnp.float32) / (bits.astype(jnp.float32) + 0.5)
        wait = jnp.log(ratio)  # in float32, which CPUs vectorise
        return Rows(order, jnp.maximum(wait, jnp.where(chance == 1, 1e-9, 0)) / self.rate(alpha))

    def by_rank(self, gap: Any) -> tuple[Any, Any]:
        """The time since the row's first stick, and the flat index at which the block starts."""

        def double(power: Any, both: Any) -> Any:
            since, start = (self._shifted(x, -(1 << power)) for x in both)
            within = self.rank >= 1 << power
            return both[0] + within * since, jnp.maximum(both[1], within * start)

        index = jnp.arange(self.length, dtype=jnp.int32)
        both = jnp.where(self.rank > 0, gap, 0), jnp.where((gap > 0) | (self.rank == 0), index, 0)
        # As a loop, since XLA would otherwise compute it again for each entry that is gathered.
        return jax.lax.fori_loop(0, (self.longest - 1).bit_length(), double, both)

    def places(self, order: Any) -> Any:
        """The flat index that each entry would have if its row were sorted."""

        def compare(step: Any, place: Any) -> Any:
            before, after = (self._shifted(order, x) for x in (-step, step))
            place += (self.rank >= step) & (before <= order)
            return place + ((self.rank + step < self.size) & (after < order))

        return jax.lax.fori_loop(1, self.longest, compare, self.row_start)

    def by_area(self, rows: Rows) -> tuple[Any, Any]:
        """As `by_rank`, for each entry's area. Times within a block are equal to the last bit."""
        since, start = self.by_rank(rows.gap)
        block = start[self.places(rows.order).astype(jnp.uint32)]
        return since[block.astype(jnp.uint32)], block

    def _shifted(self, x: Any, by: Any) -> Any:
        return jax.lax.dynamic_slice_in_dim(
            jnp.pad(x, self.longest), self.longest + by, self.length
        )

    def key(self, time: Any, block: Any) -> Any:
        """Whole numbers that sort like the times, with the block in their last bits."""
        return jax.lax.bitcast_convert_type(time, jnp.int64) & ~self._mask | block

    def keys(self, rows: Rows, since: Any, block: Any) -> Any:
        """Of all entries, from their `by_area`; and then of one that never comes."""
        time = jnp.append(rows.gap[self.row_start] + since, NEVER)
        return self.key(time, jnp.append(block, self.length))

    def redrawn(self, key: Any, rows: Rows, alpha: Any) -> Any:
        """As `keys`, with each entry drawn anew, given all the others of its row.

        With r others left, it takes a stick of its own at the rate α / ((α + r)(α + r + 1)). It
        joins n of those in theirs with the chance (1 + n) / (1 + α + r).
        """
        step, keys = jnp.arange(self.longest), jax.random.split(key)
        other = (step < self.size[:, None]) & (step != self.rank[:, None])
        index = jnp.where(other, self.row_start[:, None] + step, self.length)
        others = jnp.sort(self.keys(rows, *self.by_area(rows))[index], 1)
        left, ends = jnp.maximum(self.size[:, None] - 1 - step, 0), self.time(others)
        opens = (others != jnp.roll(others, 1, 1)) & (left > 0)
        takers = (others[..., None] == others[:, None]).sum(2)
        joins = opens & (
            jax.random.uniform(keys[0], left.shape) < (1 + takers) / (1 + alpha + left)
        )
        wait = jax.random.exponential(keys[1], left.shape) * (alpha + left) * (alpha + left + 1)
        own = jnp.pad(ends[:, :-1], ((0, 0), (1, 0))) + wait / alpha
        alone = self.key(jnp.where(own < ends, own, NEVER), self.length)
        found = jnp.where(joins, jnp.minimum(alone, others), alone).min(1)
        return jnp.append(found, self.key(jnp.float64(NEVER), self.length))

    def block(self, key: Any) -> Any:
        return (key & self._mask).astype(jnp.int32)

    def time(self, key: Any) -> Any:
        """Rounded up, so that the key's own entry is never later."""
        return jax.lax.bitcast_convert_type(key | self._mask, jnp.float64)

    @property
    def _mask(self) -> int:
        return 2 ** self.length.bit_length() - 1


class Censored:
    """The rows as far as they matter: each up to the time by which all its areas have joined.

    What is seen tells about α. The rest, and the unit of time, are integrated out.
    """

    def __init__(self, race: Race, rows: Rows, horizon: Any) -> None:
        """`horizon` holds each entry's row's; zero for fillers."""
        since, start = race.by_rank(rows.gap)
        time = rows.gap[race.row_start] + since[start]
        previous = jnp.where(race.rank > 0, jnp.roll(time, 1), 0)
        self._race, self._rows, self._seen = race, rows, time <= horizon
        self._next = ~self._seen & ((race.rank == 0) | jnp.roll(self._seen, 1)) & (horizon > 0)
        self._waited = jnp.where(self._seen, rows.gap, jnp.where(self._next, horizon - previous, 0))
        opens = (race.rank > 0) & (self._next | (self._seen & (rows.gap > 0)))
        self._blocks = (self._seen & (rows.gap > 0)).sum()
        self._left = jnp.arange(1, race.longest + 1)
        facts = jnp.stack([self._seen, opens, self._waited], 1)
        self._sums = jax.ops.segment_sum(facts, race.size - race.rank - 1, race.longest).T

    def log_likelihood(self, alpha: Any) -> Any:
        seen, opened, _ = self._sums
        shares = opened.sum() * jnp.log(alpha) - (seen + opened) @ jnp.log(alpha + self._left)
        return shares - self._blocks * jnp.log(self._total_rate(alpha))

    def redraw(self, key: Any, alpha: Any) -> Rows:
        race, keys = self._race, jax.random.split(key)
        unit = jax.random.gamma(keys[0], self._blocks * 1.0) / self._total_rate(alpha)
        fresh = race.draw(keys[1], alpha, self._next).gap
        return Rows(self._rows.order, unit * self._waited + jnp.where(self._seen, 0, fresh))

    def _total_rate(self, alpha: Any) -> Any:
        return self._sums[2] @ (self._left / (alpha + self._left))
