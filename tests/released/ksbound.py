"""Warren, Cai, Johnson and Deziel's (2022) kernel stick-breaking model of a map."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from .areas import Areas
from .sticks import StickLabels

__all__ = ["model", "response"]


def model(data: Areas) -> None:
    """Neighbours that take the same label share an effect; between others lies a boundary.

    Each stick (V) lands on a knot (ψ). The knot and its neighbours each take that stick's label
    with probability V, unless they have one. A label's effect is its atom (θ), of standard
    deviation `spread` (σ). A higher `concentration` (α) makes clusters smaller.
    """
    level = numpyro.sample("level", dist.Normal(data.centre, 5 * data.scale))
    if data.covariates.shape[1]:  # per unit of each; `level` holds at their means
        scales = 2.5 * data.scale / data.covariate_sds
        slopes = numpyro.sample("slopes", dist.Normal(0.0, scales).to_event(1))
        numpyro.deterministic("intercept", level - data.covariate_means @ slopes)
        level = level + (data.covariates - data.covariate_means) @ slopes

    spread = numpyro.sample("spread", dist.HalfNormal(data.scale))
    concentration = numpyro.sample("concentration", dist.Gamma(10.0, 10.0))
    with numpyro.plate("stick", data.graph.sticks):
        sticks = numpyro.sample("sticks", dist.Beta(1.0, concentration))
        knots = numpyro.sample("knots", dist.DiscreteUniform(0, data.graph.areas - 1))
    with numpyro.plate("atom", data.graph.sticks + data.graph.areas):
        atoms = numpyro.sample("atoms", dist.Normal(0.0, spread))
    labels = numpyro.sample("labels", StickLabels(data.graph, sticks, knots))
    effect = numpyro.deterministic("effect", jnp.asarray(atoms)[labels])

    numpyro.sample("y", response(data, level + effect).mask(data.observed), obs=data.y)


def response(data: Areas, predictor: Any) -> dist.Distribution:
    """`fitted` is a mean, a probability, or a risk relative to the expected count `size`."""
    if data.family == "gaussian":
        noise = numpyro.sample("noise", dist.HalfNormal(data.scale))
        return dist.Normal(numpyro.deterministic("fitted", predictor), noise)
    if data.family == "binomial":
        numpyro.deterministic("fitted", jax.nn.sigmoid(predictor))
        return dist.BinomialLogits(predictor, data.size)
    mean = data.size * numpyro.deterministic("fitted", jnp.exp(predictor))
    if data.family == "poisson":
        return dist.Poisson(mean)
    dispersion = numpyro.sample("dispersion", dist.LogNormal(2.5, 1.5))  # r
    return dist.NegativeBinomial2(mean, dispersion)  # of variance mean + mean² / r
