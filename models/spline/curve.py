"""The distribution of the curve itself, wherever it cannot be integrated out."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from .marginal import check_precision
from .maths.links import LINKS, line_prior
from .points import Points

__all__ = ["SmoothCurve"]


class SmoothCurve(dist.Distribution):
    """The coefficients of a sum f of terms. A curve has p(f) ∝ exp(-smoothness ∫ f''²) on [0, 1].

    `smoothness` is one number, or one for each smooth. `bending` has a row of weights for each
    curve whose smoothness varies. What does not bend, such as the level and the covariates, has a
    wide normal prior. `information` only tells the sampler how the data's precision scales.

    `at` gives f at the points, through the `link`: "identity", "log" or "logit". `fit` adds knots
    until there are three for each degree of freedom.

    Example:
        >>> prior = SmoothCurve(data, 0.01, "log")
        >>> mean = prior.at(numpyro.sample("coefficients", prior))
    """

    support = dist.constraints.real_vector  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]
    pytree_data_fields = ("basis", "smoothness", "bending", "information", "line")
    pytree_aux_fields = ("link",)

    def __init__(
        self,
        data: Points,
        smoothness: Any,
        link: str = "identity",
        bending: Any = None,
        information: Any = 1.0,
    ) -> None:
        self.basis, self.link, self.bending = data.basis, link, bending
        if link not in LINKS or jnp.shape(smoothness) not in ((), (len(self.basis.smooths),)):
            raise ValueError(
                "SmoothCurve takes one smoothness, or one for each smooth, and a link of "
                f"{', '.join(LINKS)}."
            )
        self.smoothness, self.information = jnp.asarray(smoothness), jnp.asarray(information)
        self.line = line_prior(link, data.y, data.size, jnp)
        size = len(self.basis.places) if self.basis.pointwise else self.basis.size
        super().__init__((), (size,), validate_args=False)

    def at(self, coefficients: Any) -> Any:
        curve = jnp.asarray(coefficients)
        curve = curve if self.basis.pointwise else self.line[0] + self.basis.at(curve, jnp)
        return LINKS[self.link].inverse(curve, jnp)

    @property
    def scales(self) -> Any:
        """The coefficients' standard deviations."""
        owners = self.basis.owners
        logs = -jnp.log(2 * jnp.broadcast_to(self.smoothness, len(self.basis.smooths)))[owners] / 2
        logs += 0 if self.bending is None else self.basis.waves @ jnp.ravel(self.bending)
        return jnp.where(owners < 0, self.line[1], jnp.exp(logs))

    @property
    def mean(self) -> Any:
        return jnp.zeros(self.event_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        if self.basis.pointwise:
            return jnp.zeros(jnp.shape(value)[:-1])
        check_precision()
        return dist.Normal(0.0, self.scales).log_prob(value).sum(-1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return self.scales * jax.random.normal(key, self.shape(sample_shape))
