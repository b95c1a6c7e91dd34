"""Warren, Cai, Johnson and Deziel's (2022) kernel stick-breaking model of a map, and its kin."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from .areas import Areas
from .districts import DistrictLabels, median_of
from .sticks import StickLabels

__all__ = ["districts", "model", "neighbourhoods", "regression", "response", "trend"]


def model(data: Areas) -> None:
    """Neighbours with the same label share an atom (θ), of standard deviation `spread` (σ).

    Where their effects differ lies a boundary. With several periods, the data run through all
    areas of one period, and then the next.
    """
    level = regression(data)
    predictor = neighbourhoods(data, level) if data.reach == 1 else districts(data, level)
    numpyro.sample("y", response(data, predictor).mask(data.observed), obs=data.y)


def regression(data: Areas) -> Any:
    """What is no jump: the covariates, and a smooth part."""
    level = numpyro.sample("level", dist.Normal(data.centre, 5 * data.scale))
    if data.covariates.shape[1]:  # per unit of each; `level` holds at their means
        scales = 2.5 * data.scale / data.covariate_sds
        slopes = numpyro.sample("slopes", dist.Normal(0.0, scales).to_event(1))
        numpyro.deterministic("intercept", level - data.covariate_means @ slopes)
        level = level + (data.covariates - data.covariate_means) @ slopes
    if count := data.modes.shape[1]:
        size = numpyro.sample("smooth_size", dist.HalfNormal(data.scale))
        weights = numpyro.sample("weights", dist.Normal().expand([count]).to_event())
        smooth = numpyro.deterministic("smooth", size * (data.modes @ weights))
        level = level + jnp.tile(smooth, data.periods)
    return level


def trend(data: Areas, shared: Any = 0.0) -> Any:
    """What the periods add to all areas: by `steps` alone, and with the clusters' `shared` ones."""
    if data.periods == 1:
        return 0.0, 0.0
    steps = numpyro.sample(
        "steps", dist.Normal(0.0, data.scale).expand([data.periods - 1]).to_event()
    )
    paths = jnp.cumulative_sum(jnp.stack([steps, steps + shared]), axis=1, include_initial=True)
    paths -= paths.mean(1, keepdims=True)
    numpyro.deterministic("trend", paths[1])
    return jnp.repeat(paths, data.ties.areas, 1)


def districts(data: Areas, level: Any) -> Any:
    """Clusters of any size. Each area departs from its cluster's effect by about `scatter`.

    A kind of cluster has atoms for its first effect and for its changes, which are seldom `sudden`.
    """
    spread = numpyro.sample("spread", dist.LogNormal(jnp.log(0.6 * data.scale), 0.4))
    width = 1.0 if data.family in ("poisson", "binomial") else 0.25  # or it would vie with noise
    scatter = numpyro.sample("scatter", dist.LogNormal(jnp.log(data.grain), width))
    sizes = jnp.full((data.ties.kinds, 1), spread)
    if data.periods > 1:
        rare = dist.Normal(-4.0, 2.5).expand([data.ties.kinds, data.periods - 1]).to_event()
        sizes = jnp.hstack([sizes, data.scale * jax.nn.sigmoid(numpyro.sample("sudden", rare))])
    atoms = jnp.asarray(numpyro.sample("atoms", dist.Normal(0.0, sizes).to_event(2)))
    labels = numpyro.sample("labels", DistrictLabels(data.ties))
    stepped, common = trend(data, median_of(atoms[:, 1:], labels))
    centre = level + stepped + jnp.cumsum(atoms, 1)[labels].T.ravel()
    predictor = numpyro.sample("predictor", dist.Normal(centre, scatter).to_event(1))
    numpyro.deterministic("effect", predictor - level - common)
    return predictor


def neighbourhoods(data: Areas, level: Any) -> Any:
    """The paper's clusters. A higher `concentration` (α) makes them smaller.

    Each stick (V) lands on a knot (ψ). The knot and its neighbours each take that stick's label
    with probability V, unless they have one.
    """
    spread = numpyro.sample("spread", dist.HalfNormal(data.scale))
    concentration = numpyro.sample("concentration", dist.Gamma(10.0, 10.0))
    with numpyro.plate("stick", data.graph.sticks):
        sticks = numpyro.sample("sticks", dist.Beta(1.0, concentration))
        knots = numpyro.sample("knots", dist.DiscreteUniform(0, data.graph.areas - 1))
    with numpyro.plate("atom", data.graph.sticks + data.graph.areas):
        atoms = numpyro.sample("atoms", dist.Normal(0.0, spread))
    labels = numpyro.sample("labels", StickLabels(data.graph, sticks, knots))
    effect = numpyro.deterministic("effect", jnp.asarray(atoms)[labels])
    return level + trend(data)[0] + effect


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
