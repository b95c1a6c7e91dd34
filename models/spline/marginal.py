"""The distribution of the points, with the curve integrated out."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from ...inference.errors import InputError
from .maths import blocked_filter
from .memory import Memory, Process, remembered
from .preparation.design import Design, without_line

__all__ = ["NoisyCurve"]


class NoisyCurve(dist.Distribution):
    """`y = offset + f(x) + noise ε / √weights`, where p(f) ∝ exp(-smoothness ∫ f''²) on [0, 1].

    `noise`, `weights` and `offset` may be numbers, or hold a value for each point. The ε are
    standard normal, and independent unless there is a `memory`. `log_prob` is exact, in linear
    time. With free ends the line within f has a flat prior, so it is the restricted likelihood,
    and `sample` holds that line at the data's least-squares one.
    """

    support = dist.constraints.real_vector  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]
    pytree_data_fields = ("design", "smoothness", "noise", "weights", "offset", "memory")

    def __init__(
        self,
        design: Design,
        smoothness: Any,
        noise: Any,
        weights: Any = 1.0,
        offset: Any = 0.0,
        memory: Memory | None = None,
    ) -> None:
        if jnp.ndim(noise):
            typical = jnp.exp(jnp.log(noise).mean())
            noise, weights = typical, weights * (typical / noise) ** 2
        shape = jnp.shape(design.place)
        self.design, self.smoothness, self.noise, self.memory = design, smoothness, noise, memory
        self.weights, self.offset = (
            jnp.broadcast_to(weights, shape),
            jnp.broadcast_to(offset, shape),
        )
        super().__init__((), shape, validate_args=False)

    @property
    def penalty(self) -> Any:
        """The v for which the posterior mean minimises Σ weights (y - f)² + v ∫ f''²."""
        return 2 * self.smoothness * self.noise**2

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        check_precision()

        def one(y: Any) -> Any:
            nodes = self.design.nodes(y - self.offset, self.weights, jnp)
            rate = 1 / self.penalty
            log_det, misfit = blocked_filter.terms(
                nodes, Process(rate, self.memory) if self.memory else rate
            )
            log_det -= jnp.log(nodes.weight).sum()
            return gaussian_total(log_det, misfit, self.noise, self.design.contrasts)

        return jnp.vectorize(one, signature="(n)->()")(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        design, places = self.design, self.design.places(jnp)
        gap = jnp.diff(places, prepend=places[:1])

        reach = 1.0 if design.pace is None else jnp.sqrt(jnp.roll(design.paces(jnp), 1))

        def one(key: Any) -> Any:
            turn, wobble, *kicks = jax.random.normal(key, (4, len(gap)))
            turn, wobble = turn * reach * jnp.sqrt(gap), wobble * reach
            path = jnp.cumsum(gap * (jnp.cumsum(turn) - turn / 2 + wobble * jnp.sqrt(gap / 12)))
            path = without_line(design, self.weights, path / jnp.sqrt(2 * self.smoothness))
            curve = design.line_at(design.place) + jnp.zeros_like(path).at[design.order].set(path)
            error, slow = (x[: len(path)] for x in kicks)
            if self.memory:
                error = remembered(design.place, self.memory, error, slow)
            return self.offset + curve + self.noise * error / jnp.sqrt(self.weights)

        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.vmap(one)(keys).reshape(self.shape(sample_shape))


def check_precision() -> None:
    if jnp.result_type(float) != "float64":
        raise InputError(
            "The spline needs float64: in float32 its density is wrong. Outside fit, call "
            "numpyro.enable_x64() first."
        )


def gaussian_total(log_det: Any, misfit: Any, noise: Any, contrasts: Any) -> Any:
    """The log likelihood, from the two terms that the filter finds at unit noise."""
    return -(contrasts * jnp.log(2 * jnp.pi * noise**2) + log_det + misfit / noise**2) / 2
