"""Moves of the region that are reversible for a given log density."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .cells import Cells

CHOICES = 32  # regions that are weighed in each step
_STEPS, _JUMPS, _HOPS, _FINE = 20, 0.3, 0.1, 0.65


def directions(axes: int) -> np.ndarray:
    """Each edge alone, the whole region along each axis, and in an image each corner."""
    edges = [(-1, 0), (0, 1)]
    found = [
        np.outer(np.arange(axes) == axis, step) for axis in range(axes) for step in [*edges, (1, 1)]
    ]
    corners = itertools.product(edges, repeat=2) if axes == 2 else ()
    return np.array([*found, *corners], np.int32)


def wander(
    key: Any, region: Any, score: Callable[[Any], Any], cells: Cells, peaks: Any
) -> tuple[Any, Any]:
    """The region after some steps, and the change in its `score`.

    Each step is a Gibbs draw among regions that include the current one: a line of them, the peaks
    if it is one, or draws from the cells with importance weights. The steps are independent and
    alike, so together they are reversible too.
    """
    first, second = jax.random.split(key)
    ways, extent = jnp.asarray(directions(len(region))), max(len(x.first) for x in cells.axes)
    longest = max(np.log2(extent / CHOICES).item(), 0) + 1
    chances = jax.random.uniform(first, (_STEPS, 6))
    order = np.arange(CHOICES, dtype=np.int32)

    def step(carry: Any, inputs: Any) -> Any:
        (region, change), ((kind, way, fine, stride, here, pick), far) = carry, inputs
        stride = jnp.where(fine < _FINE, 1, 2 ** (1 + longest * stride)).astype(np.int32)
        way, here = ways[(way * len(ways)).astype(int)], (here * CHOICES).astype(np.int32)
        at_peak = jnp.all(peaks == region, (1, 2))
        jumps, hops = kind < _JUMPS, (kind > 1 - _HOPS) & at_peak.any()
        way = jnp.where(kind > 1 - _HOPS, 0, way)  # away from the peaks, a hop stays put
        line = region + (stride * (order - here))[:, None, None] * way
        others = jnp.where((order == here)[:, None, None], region, far)
        choices = jnp.where(jumps, others, jnp.where(hops, peaks, line))
        scores = jnp.nan_to_num(score(choices), nan=-jnp.inf, neginf=-jnp.inf)
        weights = jnp.where(jumps & (scores > -jnp.inf), scores - cells.log_chance(choices), scores)
        shares = jnp.cumsum(jnp.exp(weights - weights.max()))
        chosen, here = jnp.sum(shares <= pick * shares[-1]), jnp.where(hops, at_peak.argmax(), here)
        chosen = jnp.where((shares[-1] > 0) & (chosen < CHOICES), chosen, here)
        return (choices[chosen], change + scores[chosen] - scores[here]), None

    inputs = chances, cells.draw(second, (_STEPS, CHOICES))
    return jax.lax.scan(step, (region, jnp.zeros((), chances.dtype)), inputs)[0]
