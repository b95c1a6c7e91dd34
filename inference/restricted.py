"""A prior cut off at another site's value, for order restrictions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

__all__ = ["ordered"]


class Restricted(dist.Distribution):
    """A scalar distribution, given that it is higher or lower than a value.

    A prior swapped in by name replaces `base` and keeps the restriction. `base` needs a `cdf`.

    Example: `Restricted(dist.Normal(), "higher", than=0.0)` is the half-normal.
    """

    pytree_data_fields = ("base", "than")
    pytree_aux_fields = ("side",)

    def __init__(self, base: Any, side: str, than: Any) -> None:
        self.base, self.side, self.than = base, side, than
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        low, high = ends(self.base.support, ())
        if self.side == "higher":
            return _Beyond(jnp.maximum(low, self.than), high, 1)
        return _Beyond(jnp.minimum(high, self.than), low, -1)

    def _levels(self) -> tuple[Any, Any]:
        """The range of the base's distribution function that is kept."""
        low, high = ends(self.base.support, ())
        within = (low < self.than) & (self.than < high)
        safe = jnp.where(within, self.than, dist.biject_to(self.base.support)(jnp.zeros(())))
        cut = jnp.where(within, self.base.cdf(safe), self.than >= high)
        return (cut, 1.0) if self.side == "higher" else (0.0, cut)

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        low, high = self._levels()
        kept = jnp.maximum(high - low, jnp.finfo(jnp.result_type(float)).eps)
        return jnp.where(self.support(value), self.base.log_prob(value) - jnp.log(kept), -jnp.inf)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        # Bisection, since many distributions have no inverse distribution function.
        low, high = self._levels()
        level = jax.random.uniform(key, sample_shape, minval=low, maxval=high)
        place = dist.biject_to(self.support)

        def halve(step: Any, at: Any) -> Any:
            past, rising = self.base.cdf(place(at)) > level, self.side == "higher"
            return at + jnp.where(past == rising, -32.0, 32.0) * 0.5**step

        return place(jax.lax.fori_loop(0, 56, halve, jnp.zeros(sample_shape)))


class _Beyond(constraints.Constraint):
    """From `near` to `far` in the direction `sign`. Whether `far` is infinite may be traced."""

    def __init__(self, near: Any, far: Any, sign: int) -> None:
        self.near, self.far, self.sign = near, far, sign

    def __call__(self, x: Any) -> Any:
        return (self.sign * (x - self.near) > 0) & (self.sign * (self.far - x) > 0)

    def tree_flatten(self) -> Any:
        return (self.near, self.far), (("near", "far"), {"sign": self.sign})


@dist.biject_to.register(_Beyond)
class _IntoBeyond(Transform):
    """An exponential near `near`, which levels off as a sigmoid if `far` is finite."""

    def __init__(self, codomain: _Beyond) -> None:
        self.range = codomain

    @property
    def codomain(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.range

    def _limit(self) -> Any:
        return self.range.sign / (self.range.far - self.range.near)

    def __call__(self, x: Any) -> Any:
        return self.range.near + self.range.sign / (jnp.exp(-x) + self._limit())

    def _inverse(self, y: Any) -> Any:
        return -jnp.log(self.range.sign / (y - self.range.near) - self._limit())

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return -x - 2 * jnp.log(jnp.exp(-x) + self._limit())

    def tree_flatten(self) -> Any:
        return (self.range,), (("range",), {})


def ends(support: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """The bounds of an elementwise support. TensorFlow Probability's supports do not state them."""
    low, high = (dist.biject_to(support)(jnp.full(shape, end)) for end in (-jnp.inf, jnp.inf))
    return jnp.minimum(low, high), jnp.maximum(low, high)


def ordered(prior: Any, side: str | None, *, than: Any) -> Any:
    """`prior`, restricted to be "higher" or "lower" than a value; unchanged if `side` is None."""
    return prior if side is None else Restricted(prior, side, than)
