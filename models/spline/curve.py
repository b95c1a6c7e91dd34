"""The distribution of the curve itself, for any likelihood that cannot integrate it out."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from .marginal import check_precision
from .maths.links import LINKS, line_prior
from .points import Points

__all__ = ["SmoothCurve"]

_MOST_DENSE = 50_000  # entries, up to which a matrix of the splines' values is the faster


class SmoothCurve(dist.Distribution):
    """The coefficients of a cubic spline f, where p(f) ∝ exp(-smoothness ∫ f''²) on [0, 1].

    `at` gives the curve at the points, through the `link`: "identity", "log" or "logit". The
    straight line within f has a wide normal prior, about the mean response. `fit` adds knots until
    there are three for each degree of freedom.

    Example:
        >>> prior = SmoothCurve(data, 0.01, "log")
        >>> mean = prior.at(numpyro.sample("coefficients", prior))
    """

    support = dist.constraints.real_vector  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]
    pytree_data_fields = ("basis", "place", "smoothness", "line")
    pytree_aux_fields = ("link",)

    def __init__(self, data: Points, smoothness: Any, link: str = "identity") -> None:
        if link not in LINKS or jnp.ndim(smoothness):
            raise ValueError(f"SmoothCurve takes one smoothness, and a link of {', '.join(LINKS)}.")
        # Without a basis the site is f at each point: that is how a likelihood is read or replayed.
        self.basis, self.place, self.link = data.basis, data.place, link
        self.smoothness = jnp.asarray(smoothness)
        self.line = line_prior(link, data.y, data.size, jnp)
        size = self.basis.size if self.basis else len(self.place)
        super().__init__((), (size,), validate_args=False)

    def at(self, coefficients: Any) -> Any:
        curve = jnp.asarray(coefficients)
        if self.basis:
            index, values = self.basis.local(self.place, jnp)
            if len(index) * self.basis.size <= _MOST_DENSE:
                curve = jnp.einsum("nk,nkj->nj", values, jnp.eye(self.basis.size)[index]) @ curve
            else:
                curve = (curve[index] * values).sum(1)
        return LINKS[self.link].inverse(curve, jnp)

    @property
    def mean(self) -> Any:
        return jnp.full(self.event_shape, self.line[0])

    def _scales(self) -> Any:
        bends = jnp.arange(self.event_shape[0]) >= 2
        return jnp.where(bends, (2 * self.smoothness) ** -0.5, self.line[1])

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        if not self.basis:
            return jnp.zeros(jnp.shape(value)[:-1])
        check_precision()
        root = self.basis.root(jnp)
        terms = dist.Normal(0.0, self._scales()).log_prob((value - self.line[0]) @ root.T)
        return terms.sum(-1) + jnp.linalg.slogdet(root)[1]

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        assert self.basis
        terms = self._scales() * jax.random.normal(key, self.shape(sample_shape))
        return self.line[0] + terms @ jnp.linalg.inv(self.basis.root(jnp)).T
