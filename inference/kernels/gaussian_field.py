"""A Gaussian field under any likelihood for each of its entries.

A Gaussian is fitted to each entry's likelihood, by the model's own gradient. With the field's
prior, those give coordinates and a mass. The model's density accepts, so a poor fit is only slow.
"""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

QUARTER = np.pi / 2  # of a turn, after which a Gaussian's draw is independent of its start
_MOST_KICKS = 12


NODES = -(3**0.5), 0.0, 3**0.5  # Gauss and Hermite's, in standard deviations


def normal_mean(values: Any) -> Any:
    """Over a normal, from the values at its `NODES`."""
    return (values[0] + 4 * values[1] + values[2]) / 6


def pointwise_gaussians(slopes: Any, mean: Any, sd: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """The weight and shift of exp(shift·u - weight·u² / 2), nearest to each entry's likelihood.

    `slopes` holds the log likelihood's gradient at `mean + sd * NODES`. Curvature that is
    averaged over a range suits a kink, such as Laplace's, and a tail, where it may be negative.
    """
    weight = xp.maximum((slopes[0] - slopes[2]) / (2 * NODES[2] * sd), 0)
    return weight, normal_mean(slopes) + weight * mean


class Approximation(Protocol):
    """A Gaussian of precision P, near a field's conditional posterior."""

    @property
    def mean(self) -> Any: ...

    def noise(self, key: Any) -> Any:
        """An exact draw about zero."""
        ...

    def square(self, x: Any) -> Any:
        """x'Px."""
        ...

    def pull(self, field: Any) -> Any:
        """Roughly, P⁻¹ times the gradient of what the true log density adds to the Gaussian's."""
        ...


def orbit(
    key: Any, near: Approximation, log_density: Callable[[Any], Any], field: Any, step: Any
) -> tuple[Any, Any]:
    """A move of the field by HMC with the mass P. Also gives the acceptance rate.

    The Gaussian's part of the motion is a rotation, and exact. So the `step`, an angle, depends
    only on how far the likelihood is from Gaussian, and hardly on the field's size.
    """
    keys = jax.random.split(key)
    jitter, chance = jax.random.uniform(keys[0], (2,), field.dtype)
    # Short steps now and then let a chain leave places where the usual one is unstable.
    count = jnp.clip(jnp.ceil(QUARTER / step), 1, _MOST_KICKS).astype(int)
    angle = jnp.minimum(step, QUARTER / count) * jnp.minimum(0.2 + 2 * jitter, 1.1)
    cos, sin = jnp.cos(angle / 2), jnp.sin(angle / 2)

    def leap(_: Any, carry: Any) -> Any:
        x, v = cos * carry[0] + sin * carry[1], cos * carry[1] - sin * carry[0]
        v += angle * near.pull(near.mean + x)
        return cos * x + sin * v, cos * v - sin * x

    velocity = near.noise(keys[1])
    away, last = jax.lax.fori_loop(0, count, leap, (field - near.mean, velocity))
    gain = log_density(near.mean + away) - log_density(field)
    gain = jnp.nan_to_num(gain + (near.square(velocity) - near.square(last)) / 2, nan=-jnp.inf)
    return jnp.where(jnp.log(chance) < gain, near.mean + away, field), jnp.exp(jnp.minimum(gain, 0))


def retuned(step: Any, rate: Any) -> Any:
    """The step of `orbit`, after one in warm-up that had this acceptance rate."""
    return jnp.clip(step * jnp.exp(0.15 * (rate - 0.75)), 1e-3, QUARTER)
