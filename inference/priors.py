"""Priors that the shipped programs use."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

__all__ = ["Fixed", "root_of_inverse_gamma"]

Priors = Mapping[str, Any]


class Fixed(dist.Delta):
    """A site that a model holds at `value`, unless it is given a prior that stays `within`."""

    pytree_aux_fields = ("within",)

    def __init__(self, value: Any, within: Any) -> None:
        self.within = within
        super().__init__(jnp.asarray(value, float))

    @constraints.dependent_property(is_discrete=False, event_dim=0)  # pyright: ignore
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.within


def root_of_inverse_gamma(shape: float, rate: float) -> dist.Distribution:
    """The prior of a standard deviation whose variance is inverse gamma."""
    root = dist.transforms.PowerTransform(np.float64(0.5))
    return dist.TransformedDistribution(dist.InverseGamma(shape, rate), root)
