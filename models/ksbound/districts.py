"""The distribution of the areas' labels, for clusters of any size."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from .maths.potts import Ties

__all__ = ["DistrictLabels", "median_of"]

_FORGETTING = 200  # sweeps


class DistrictLabels(dist.Distribution):
    """Clusters grow over the graph along random bonds, and each takes one of `ties.kinds` labels.

    That is a Potts prior: each edge between two labels costs its strength. `log_prob` leaves out
    the normalising constant, so the strengths cannot be sampled. `sample` runs a Markov chain.
    """

    pytree_data_fields = ("ties",)

    def __init__(self, ties: Ties) -> None:
        self.ties = ties
        super().__init__((), (ties.areas,), validate_args=False)

    @property
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        labels = dist.constraints.integer_interval(0, self.ties.kinds - 1)
        return dist.constraints.independent(labels, 1)

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        return self.ties.log_weight(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        ties = jax.tree.map(jnp.asarray, self.ties)
        table, free = jnp.zeros((ties.areas, ties.kinds), np.float32), jnp.ones(ties.areas, bool)

        def sweep(labels: Any, key: Any) -> Any:
            return ties.jointly(key, labels, table, free), None

        def one(key: Any) -> Any:
            start = jnp.zeros(ties.areas, np.int32)
            return jax.lax.scan(sweep, start, jax.random.split(key, _FORGETTING))[0]

        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.vmap(one)(keys).reshape(self.shape(sample_shape))


def median_of(values: Any, labels: Any) -> Any:
    """For each column of `values`, which are by kind, the median over the areas."""
    values, counts = jnp.asarray(values), jnp.bincount(labels, length=len(values))
    distances = jnp.sum(counts[:, None, None] * jnp.abs(values[:, None] - values), 0)
    return jnp.take_along_axis(values, distances.argmin(0)[None], 0)[0]
