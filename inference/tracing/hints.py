"""What a model package may tell the sampler, so that it runs faster."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions.transforms import (
    AffineTransform,
    ComposeTransform,
    ParameterFreeTransform,
)

from .numpyro_internals import bare


class Anchor(NamedTuple):
    """A rough likelihood `exp(shift * x - precision * x**2 / 2)` for each entry of a Normal site.

    The sampler moves in units of the posterior that this would give under the site's current
    prior: centred where the data rule, non-centred where the prior does. That is only a change of
    coordinates, so a poor anchor costs speed and nothing else.
    """

    precision: Any
    shift: Any

    def transform(self, fn: Any) -> Any:
        prior = bare(fn)
        if type(bare(fn)) is not dist.Normal:
            return dist.biject_to(fn.support)
        sd = prior.scale / jnp.sqrt(1 + self.precision * prior.scale**2)
        return AffineTransform(prior.loc + sd**2 * (self.shift - self.precision * prior.loc), sd)


class Stretch(NamedTuple):
    """The sampler moves in the logarithm of a real site's distance from `centre`.

    Within one over the root of `precision`, it moves in the distance itself.
    """

    precision: Any
    centre: Any

    def transform(self, fn: Any) -> Any:
        if fn.support is not dist.constraints.real:
            return dist.biject_to(fn.support)
        return ComposeTransform([_Sinh(), AffineTransform(self.centre, self.precision**-0.5)])


class _Sinh(ParameterFreeTransform):
    def __call__(self, x: Any) -> Any:
        return jnp.sinh(x)

    def _inverse(self, y: Any) -> Any:
        return jnp.arcsinh(y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return jnp.log(jnp.cosh(x))


class StandIn(Protocol):
    """A fast replacement for one observed site's total log density. It must be a pytree.

    It changes the posterior, so the result names it, and `Problem.fault` judges it on the draws.
    """

    def log_prob(self, fn: Any) -> Any:
        """The total under the site's distribution `fn`, masks removed."""
        ...

    def watch(self, fn: Any) -> dict[str, Any]:
        """The quantities, per draw, that tell whether the replacement was valid."""
        ...


@dataclass(frozen=True)
class Hints:
    """For one fit, by site. Names that the model lacks are ignored.

    start: constrained values near the posterior's bulk.
    spread: rough posterior standard deviations of those values.
    """

    start: Mapping[str, Any] = field(default_factory=dict)
    spread: Mapping[str, Any] = field(default_factory=dict)
    anchors: Mapping[str, Anchor | Stretch] = field(default_factory=dict)
    stand_ins: Mapping[str, StandIn] = field(default_factory=dict)
