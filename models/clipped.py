"""Pixels that are clipped at an end of the sensor's range, and so say only that they lie beyond."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import special

__all__ = ["Clipped"]


class Clipped(dist.Distribution):
    """A normal value, which is recorded as `low` or `high` if it lies beyond."""

    support = dist.constraints.real  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]
    pytree_data_fields = ("loc", "scale", "low", "high")

    def __init__(
        self, loc: Any, scale: Any, low: Any, high: Any, validate_args: Any = False
    ) -> None:
        self.loc, self.scale, self.low, self.high = loc, scale, low, high
        shape = jnp.broadcast_shapes(*map(jnp.shape, (loc, scale, low, high)))
        super().__init__(shape, validate_args=validate_args)

    def get_args(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.pytree_data_fields}

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        z = (jnp.clip(value, self.low, self.high) - self.loc) / self.scale
        beyond = log_tail(jnp.where(value >= self.high, z, -z))
        free = -(z**2) / 2 - jnp.log(np.sqrt(2 * np.pi) * self.scale)
        return jnp.where((self.low < value) & (value < self.high), free, beyond)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        drawn = self.loc + self.scale * jax.random.normal(key, self.shape(sample_shape))
        return jnp.clip(drawn, self.low, self.high)

    def _moments(self) -> tuple[Any, Any]:
        ends = (jnp.clip((x - self.loc) / self.scale, -9, 9) for x in (self.low, self.high))
        (a, below, at_a), (b, within, at_b) = (
            (z, special.ndtr(z), jnp.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)) for z in ends
        )
        first = a * below + b * (1 - within) + at_a - at_b
        second = (a**2 - 1) * below + b**2 * (1 - within) + within + a * at_a - b * at_b
        return first, jnp.maximum(second - first**2, 1e-6)

    @property
    def mean(self) -> Any:
        return jnp.clip(self.loc + self.scale * self._moments()[0], self.low, self.high)

    @property
    def variance(self) -> Any:
        return self.scale**2 * self._moments()[1]


def log_tail(z: Any) -> Any:
    """log P(Z > z), in a fraction of `log_ndtr`'s time. Far out, the density carries it on."""
    near = jnp.minimum(z, 10.0)
    far = jnp.maximum(z, 10.0)
    return jnp.log(special.erfc(near / np.sqrt(2)) / 2 * 10 / far) - (far**2 - 100) / 2
