"""A CAR field after a Gaussian likelihood at each node."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .graphs import Graph


class Gaussian(NamedTuple):
    """The density exp(shift·u - u'Pu / 2), where P = M - ρA + diag(weight)."""

    graph: Graph
    dependence: Any
    weight: Any
    shift: Any

    @property
    def diagonal(self) -> Any:
        return self.graph.degree + self.weight

    @property
    def excess(self) -> Any:
        """The diagonal matrix P - ρ(M - A), as a vector."""
        return (1 - self.dependence) * self.graph.degree + self.weight

    def exponent(self, u: Any) -> Any:
        own = jnp.sum(u * (self.shift - self.excess * u / 2))
        return own - self.dependence * self.graph.roughness(u) / 2
