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
    """The parts, flat as in `Layout`, with any leading axes."""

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
    def count(self) -> int:
        return len(self.rank)

    @property
    def row_start(self) -> Any:
        return jnp.arange(self.count, dtype=jnp.int32) - self.rank

    def rate(self, alpha: Any) -> Any:
        left = self.size - self.rank
        return left / (alpha + left)

    def draw(self, bits: Any, alpha: Any) -> Rows:
        """From the prior, given 64 random bits for each entry."""
        uniform = ((bits >> 32).astype(jnp.uint32) + 0.5) / 2.0**32
        rate = self.rate(alpha)
        chance = jnp.where(self.rank == 0, 1, alpha / (alpha + self.size - self.rank))
        return Rows(bits.astype(jnp.uint32), jnp.maximum(jnp.log(chance / uniform), 0) / rate)

    def by_rank(self, gap: Any) -> tuple[Any, Any]:
        """The time since the row's first stick, and the flat index at which the block starts."""
        since = jnp.where(self.rank > 0, gap, 0)
        index = jnp.arange(self.count, dtype=jnp.int32)
        start, step = jnp.where((gap > 0) | (self.rank == 0), index, 0), 1
        while step < self.longest:
            since += jnp.where(self.rank >= step, jnp.roll(since, step, -1), 0)
            start = jnp.maximum(start, jnp.where(self.rank >= step, jnp.roll(start, step, -1), 0))
            step *= 2
        return since, start

    def by_area(self, rows: Rows) -> tuple[Any, Any]:
        """The same for each entry's area. Times within a block are equal to the last bit."""
        reach, order = self.longest, rows.order
        padded = jnp.pad(order, [(0, 0)] * (order.ndim - 1) + [(reach, reach)])

        def compare(step: Any, place: Any) -> Any:
            before, after = (
                jax.lax.dynamic_slice_in_dim(padded, reach + x, self.count, -1)
                for x in (-step, step)
            )
            place += (self.rank >= step) & (before <= order)
            return place + ((self.rank + step < self.size) & (after < order))

        place = jnp.broadcast_to(self.row_start, order.shape)
        place = jax.lax.fori_loop(1, reach, compare, place, unroll=min(reach, 24))
        since, start = self.by_rank(rows.gap)
        block = jnp.take_along_axis(start, place, -1, mode="promise_in_bounds")
        return jnp.take_along_axis(since, block, -1, mode="promise_in_bounds"), block

    def key(self, time: Any, block: Any) -> Any:
        """Whole numbers that sort like the times, with the block in their last bits."""
        return jax.lax.bitcast_convert_type(time, jnp.int64) & ~self._mask | block

    def keys(self, rows: Rows) -> Any:
        """Of all entries, and then of one that never comes."""
        since, block = self.by_area(rows)
        time = jnp.append(rows.gap[self.row_start] + since, NEVER)
        return self.key(time, jnp.append(block, self.count))

    def block(self, key: Any) -> Any:
        return (key & self._mask).astype(jnp.int32)

    def time(self, key: Any) -> Any:
        """Rounded up, so that the key's own entry is never later."""
        return jax.lax.bitcast_convert_type(key | self._mask, jnp.float64)

    @property
    def _mask(self) -> int:
        return 2 ** self.count.bit_length() - 1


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
        # The first unseen rank is known to open a block, as a row's first does.
        opening = race._replace(rank=jnp.where(self._next, 0, race.rank))
        opening = opening._replace(size=race.size - race.rank + opening.rank)
        fresh = opening.draw(jax.random.bits(keys[1], (race.count,), jnp.uint64), alpha).gap
        return Rows(self._rows.order, unit * self._waited + jnp.where(self._seen, 0, fresh))

    def _total_rate(self, alpha: Any) -> Any:
        return self._sums[2] @ (self._left / (alpha + self._left))
