"""Keren and Werman's (1994) model of a smooth curve under noisy points."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from ...inference.priors import Fixed
from .marginal import NoisyCurve
from .memory import Memory
from .points import Points

__all__ = ["model"]


def model(data: Points) -> None:
    """The curve f has the prior exp(-λ ∫ f''²), with x on the unit interval, and is integrated out.

    `roughness` has no unit, and is about the curve's degrees of freedom less one. `noise` (σ) is in
    the units of y, at a weight of 1. Together they set the `smoothness` (λ).
    """
    design, weights, memory, unit = data.design, data.weights, None, None
    if "spread" in data.terms:
        design, weights = design._replace(pace=data.pace), weights / data.relative_noise**2
    if "correlation" in data.terms:  # across the typical spacing, of the noise's remembered share
        held = Fixed(data.correlation, dist.constraints.unit_interval)
        prior = held if data.correlations is None else dist.Uniform(*data.correlations)
        correlation = jnp.asarray(numpyro.sample("correlation", prior))
        memory = Memory(-data.spacing / jnp.log(correlation), data.remembered)
        unit = (1 - data.remembered * correlation) ** -0.5  # the sampler's, since the two trade off

    roughness = numpyro.sample("roughness", dist.HalfCauchy(3.0))
    noise = numpyro.sample("noise", dist.HalfCauchy(data.spread), infer={"unit": unit})
    smoothness = data.total_weight / (128 * roughness**4 * noise**2)
    numpyro.deterministic("smoothness", smoothness)
    curve = NoisyCurve(design, smoothness, noise, weights, memory=memory)
    numpyro.sample("y", curve, obs=data.y)
