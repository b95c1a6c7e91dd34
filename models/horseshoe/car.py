"""The conditional autoregressive field as a NumPyro distribution, with no dense matrix."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from .maths.checkerboard_solver import Reduced
from .maths.field_posterior import Gaussian
from .maths.graphs import Graph
from .maths.log_determinant import log_determinant

__all__ = ["SparseCAR"]

_TOLERANCE = 1e-6


class SparseCAR(dist.Distribution):
    """N(0, (M - ρA)⁻¹) on a graph with degrees M and adjacency A, for one `dependence` ρ in [0, 1).

    A draw and the density both take time linear in the number of edges.

    Example: `SparseCAR(data.graph, 0.9).sample(jax.random.key(0))`
    """

    arg_constraints = {"dependence": constraints.unit_interval}  # noqa: RUF012
    pytree_data_fields = ("graph", "dependence")

    def __init__(self, graph: Graph, dependence: Any, *, validate_args: bool | None = None) -> None:
        if jnp.ndim(dependence):
            raise ValueError("SparseCAR takes one dependence for the whole graph.")
        self.graph, self.dependence = graph, dependence
        super().__init__((), graph.shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False)  # pyright: ignore[reportArgumentType]
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return constraints.independent(constraints.real, self.event_dim)

    @property
    def mean(self) -> Any:
        return jnp.zeros(self.event_shape)

    def given(self, weight: Any, shift: Any) -> Gaussian:
        """The field after a likelihood of exp(shift·u - weight·u² / 2)."""
        return Gaussian(self.graph, jnp.asarray(self.dependence, float), weight, shift)

    @property
    def log_normaliser(self) -> Any:
        size, series = math.prod(self.event_shape), self.graph.series
        return (log_determinant(series, self.dependence) - size * math.log(2 * math.pi)) / 2

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        fields = jnp.reshape(value, (-1, *self.event_shape))
        exponent = jax.vmap(self.given(0.0, 0.0).exponent)(fields)
        return self.log_normaliser + exponent.reshape(jnp.shape(value)[: -self.event_dim])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        prior = Reduced(self.given(self.mean, self.mean), self.mean.dtype)
        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.vmap(lambda own: prior.draw(own, _TOLERANCE))(keys).reshape(
            self.shape(sample_shape)
        )
