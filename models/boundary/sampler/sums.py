"""A set of pixels, all in one region, reduced to the sums that its likelihood needs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.special import gammaln

from ...clipped import Clipped, log_tail

# The exact types for which `log_likelihood` holds.
FAMILY_OF = {
    dist.Normal: "gaussian",
    Clipped: "gaussian",
    dist.BernoulliProbs: "bernoulli",
    dist.BernoulliLogits: "bernoulli",
    dist.Poisson: "poisson",
    dist.Exponential: "exponential",
}


class Scaling(NamedTuple):
    """Values are summed as `(value - offset) / unit`, so that large offsets lose no digits.

    Those at or beyond any `limits` are only counted.
    """

    offset: Any
    unit: Any
    limits: Any = None

    @classmethod
    def of(cls, values: np.ndarray, family: str, limits: Any = None) -> "Scaling":
        if family != "gaussian":
            return cls(np.float64(0), np.float64(1))
        return cls(values.mean(), values.std() or np.float64(1), limits)

    def terms(self, values: np.ndarray, family: str) -> np.ndarray:
        """What each pixel adds to the sums, with shape (n, 2), (n, 3) or (n, 5)."""
        y = (values - self.offset) / self.unit
        third = {"gaussian": [y * y], "poisson": [gammaln(y + 1)]}.get(family, [])
        terms = np.stack([np.ones_like(y), y, *third], -1)
        if self.limits is None:
            return terms
        beyond = np.stack([values <= self.limits[0], values >= self.limits[1]], -1)
        return np.hstack([terms * ~beyond.any(-1, keepdims=True), beyond])

    def log_likelihood(self, region: Any, sums: Any) -> Any:
        """`region.log_prob(values).sum()`, from the sums of the values' `terms`."""
        count, total, family = sums[0], sums[1], FAMILY_OF[type(region)]
        if family == "bernoulli":
            return total * jnp.log(region.probs) + (count - total) * jnp.log1p(-region.probs)
        if family == "poisson":
            return total * jnp.log(region.rate) - count * region.rate - sums[2]
        if family == "exponential":
            return count * jnp.log(region.rate) - total * region.rate
        mean, sd = (region.loc - self.offset) / self.unit, region.scale / self.unit
        squares = sums[2] - 2 * mean * total + count * mean**2
        free = -count * jnp.log(np.sqrt(2 * np.pi) * region.scale) - squares / (2 * sd**2)
        if self.limits is None:
            return free
        return free + sums[3:] @ log_tail(
            np.array([-1, 1]) * (self.limits - region.loc) / region.scale
        )


class Split(NamedTuple):
    """The sums over the pixels that count as surely inside, and as surely outside."""

    scaling: Scaling
    inside: Any
    outside: Any

    @classmethod
    def of(
        cls, values: np.ndarray, family: str, inside: Any, outside: Any, limits: Any = None
    ) -> "Split":
        scaling = Scaling.of(values, family, limits)
        terms = scaling.terms(values, family)
        return cls(scaling, terms[inside].sum(0), terms[outside].sum(0))

    def log_prob(self, fn: Any, moved_in: Any = 0.0) -> Any:
        """`moved_in` holds the sums of pixels to count inside instead of outside."""
        inside = self.scaling.log_likelihood(fn.inside, self.inside + moved_in)
        return inside + self.scaling.log_likelihood(fn.outside, self.outside - moved_in)

    def terms(self, values: np.ndarray, family: Any) -> Any:
        return self.scaling.terms(values, family)

    def watch(self, fn: Any) -> dict[str, Any]:
        """The two regions' means and standard deviations."""
        if type(fn.inside) is Clipped:
            return {"levels": [getattr(x, n) for n in ("loc", "scale") for x in fn.regions]}
        return {"levels": [*(x.mean for x in fn.regions), *(x.variance**0.5 for x in fn.regions)]}
