"""Keren and Werman's (1994) model of a smooth curve under noisy points."""

import numpyro
import numpyro.distributions as dist

from .marginal import NoisyCurve
from .points import Points

__all__ = ["model"]


def model(data: Points) -> None:
    """The curve f has the prior exp(-λ ∫ f''²), with x on the unit interval, and is integrated out.

    `roughness` has no unit, and is about the curve's degrees of freedom less one. `noise` (σ) is in
    the units of y, at a weight of 1. Together they set the `smoothness` (λ).
    """
    roughness = numpyro.sample("roughness", dist.HalfCauchy(3.0))
    noise = numpyro.sample("noise", dist.HalfCauchy(data.spread))
    smoothness = data.total_weight / (128 * roughness**4 * noise**2)
    numpyro.deterministic("smoothness", smoothness)
    numpyro.sample("y", NoisyCurve(data.design, smoothness, noise, data.weights), obs=data.y)
