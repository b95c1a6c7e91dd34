"""A prior cut off at another site's value, for order restrictions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints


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
        own = getattr(self.base.support, "codomain", self.base.support)
        low: Any
        high: Any
        low, high = getattr(own, "lower_bound", None), getattr(own, "upper_bound", None)
        if self.side == "higher":
            low = self.than if low is None else jnp.maximum(low, self.than)
        else:
            high = self.than if high is None else jnp.minimum(high, self.than)
        if low is None:
            return constraints.less_than(jnp.asarray(high))
        return constraints.greater_than(low) if high is None else constraints.interval(low, high)

    def _levels(self) -> tuple[Any, Any]:
        """The range of the base's distribution function that is kept."""
        cut = jnp.where(self.base.support(self.than), self.base.cdf(self.than), jnp.nan)
        cut = jnp.where(jnp.isnan(cut), self.than > self.base.mean, cut)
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
            value = place(at)
            past = self.base.cdf(value) > level
            rising = place(at + 1.0) >= value
            return at + jnp.where(past == rising, -32.0, 32.0) * 0.5**step

        return place(jax.lax.fori_loop(0, 56, halve, jnp.zeros(sample_shape)))


def ordered(prior: Any, side: str | None, *, than: Any) -> Any:
    """`prior`, restricted to be "higher" or "lower" than a value; unchanged if `side` is None."""
    return prior if side is None else Restricted(prior, side, than)
