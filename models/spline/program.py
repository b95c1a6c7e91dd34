"""Keren and Werman's (1994) model of a smooth curve under noisy points."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from ...inference.priors import Fixed
from .additive.chain import Autocorrelated
from .additive.terms import WAVES
from .curve import SmoothCurve
from .marginal import NoisyCurve
from .memory import Memory
from .points import Points

__all__ = ["curve", "model", "response"]


def model(data: Points) -> None:
    """The curve f has the prior exp(-λ ∫ f''²), with x on the unit interval.

    `roughness` has no unit, and is about the curve's degrees of freedom less one. `noise` (σ) is in
    the units of y, at a weight of 1. Together they set the `smoothness` (λ). Under Gaussian noise
    a lone curve is integrated out. For any other, edit `response` and call it whatever the family.
    """
    if data.family != "gaussian" or not data.integrable:
        points = response(data)
        if data.chain:
            correlation = numpyro.sample("correlation", dist.Uniform(0.0, 0.99))
            points = Autocorrelated(points, data.chain, correlation)
        with numpyro.handlers.scale(scale=data.worth):  # 1, unless counts are correlated
            numpyro.sample("y", points, obs=data.count)
        return

    design, weights, memory, unit = data.design, data.weights, None, None
    if "outliers" in data.terms:
        weights = weights * data.trust
    if "spread" in data.terms:
        design, weights = design._replace(pace=data.pace), weights / data.relative_noise**2
    if data.varying_pace is not None:
        design = design._replace(pace=data.varying_pace)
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


def response(data: Points) -> dist.Distribution:
    """A lower `dispersion` (r) lets counts vary more; a lower `tails` (ν) allows wilder points."""
    if data.family == "binomial":
        chance, trials = curve(data, data.size.sum() / 4, "logit"), data.size.astype(int)
        if "overdispersion" not in data.terms:
            return dist.Binomial(trials, chance)
        dispersion = numpyro.sample("dispersion", dist.LogNormal(2.5, 1.5))
        return dist.BetaBinomial(dispersion * chance, dispersion * (1 - chance), trials)
    if data.family in ("poisson", "negative-binomial"):
        mean = data.size * curve(data, data.y.sum(), "log")
        if data.family == "poisson":
            return dist.Poisson(mean)
        return dist.NegativeBinomial2(mean, numpyro.sample("dispersion", dist.LogNormal(2.5, 1.5)))
    noise = numpyro.sample("noise", dist.HalfCauchy(data.spread))
    mean = curve(data, data.total_weight / noise**2)
    scale = noise * (data.relative_noise if "spread" in data.terms else 1) / data.weights**0.5
    if data.family == "gaussian":
        return dist.Normal(mean, scale)
    return dist.StudentT(numpyro.sample("tails", dist.Gamma(2.0, 0.1)), mean, scale)


def curve(data: Points, information: Any, link: str = "identity") -> Any:
    """The sum of the terms at the points, on the response's scale. Each smooth has a roughness.

    `information` is roughly the precision with which all points together would fix a flat f.
    Zeros and ones may set no limit to how steep f is, so this prior's tail is light. Where the
    smoothness varies, the logarithm of f's freedom is a sum of cosines with the weights `bending`.
    """
    smooths, varying, bending = len(data.basis.smooths), data.basis.varying, None
    each = dist.Exponential(0.15)
    roughness = numpyro.sample(
        "roughness", each if smooths == 1 else each.expand([smooths]).to_event()
    )
    smoothness = numpyro.deterministic("smoothness", information / (128 * roughness**4))
    if varying:
        bending = numpyro.sample("bending", dist.Normal().expand([varying, WAVES]).to_event())
    prior = SmoothCurve(data, smoothness, link, bending, information)
    return prior.at(numpyro.sample("coefficients", prior))
