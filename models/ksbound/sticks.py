"""The distribution of the areas' labels, given the sticks and their knots."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import xlog1py, xlogy

from .maths.graph import Graph

__all__ = ["StickLabels"]


class StickLabels(dist.Distribution):
    """In turn, each stick offers its index to the areas about its knot, who take it with chance V.

    An area i that takes none of the J sticks gets the label J + i, which no other area can have.
    Both `sample` and `log_prob` cost J times the largest neighbourhood.
    """

    pytree_data_fields = ("graph", "sticks", "knots")

    def __init__(self, graph: Graph, sticks: Any, knots: Any) -> None:
        self.graph, self.sticks, self.knots = graph, sticks, knots
        super().__init__((), (graph.areas,), validate_args=False)

    @property
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        last = self.graph.sticks + self.graph.areas - 1
        return dist.constraints.independent(dist.constraints.integer_interval(0, last), 1)

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        def one(labels: Any) -> Any:
            took, passed = tally(self.graph, self.knots, labels)
            possible = took.sum() + (labels == private(self.graph)).sum() == self.graph.areas
            total = log_chance(self.sticks, took, passed)
            return jnp.where(possible, total, -jnp.inf)

        return jnp.vectorize(one, signature="(n)->()")(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        offered = jnp.asarray(self.graph.members)[self.knots]
        index = jnp.arange(self.graph.sticks, dtype=jnp.int32)[:, None]

        def one(key: Any) -> Any:
            takes = jax.random.uniform(key, offered.shape) < self.sticks[..., None]
            takers = jnp.where(takes, offered, self.graph.areas)
            return private(self.graph).at[takers].min(index, mode="drop")

        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.vmap(one)(keys).reshape(self.shape(sample_shape))


def log_chance(sticks: Any, took: Any, passed: Any) -> Any:
    return (xlogy(1.0 * took, sticks) + xlog1py(1.0 * passed, -sticks)).sum()


def private(graph: Graph) -> Any:
    """The labels of areas that take no stick."""
    return graph.sticks + jnp.arange(graph.areas, dtype=jnp.int32)


def tally(graph: Graph, knots: Any, labels: Any) -> tuple[Any, Any]:
    """For each stick, how many areas took it, and how many were offered it and passed."""
    around = jnp.append(labels, -1)[graph.members][knots]
    index = jnp.arange(graph.sticks, dtype=around.dtype)[:, None]
    both = jnp.where(around == index, 1 << 16, around > index).sum(1, dtype=jnp.int32)
    return both >> 16, both & 0xFFFF
