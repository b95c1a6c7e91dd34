"""What the model itself says about draws: simulations and pointwise densities."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import xarray as xr

from .chains import Record
from .convergence import batch_size
from .errors import InputError
from .settings import Settings, whole_number
from .target import Model, Target, bare, pick, typical_value, unmasked
from .tracing import Snapshot

_MOST_REPLICATED = 25_000_000
_MOST_POINTWISE = 250_000_000


def observations(target: Target) -> tuple[Record, Record]:
    """Each observed site's value, and which of its log density's terms are not masked."""

    def read(_: Any, arguments: Any) -> Any:
        trace, values, kept = target.trace(arguments, typical_value), {}, {}
        for name in target.names("observed"):
            fn, value = trace[name]["fn"], jnp.asarray(trace[name]["value"])
            terms = jnp.broadcast_shapes(fn.batch_shape, value.shape[: value.ndim - fn.event_dim])
            values[name] = jnp.broadcast_to(value, (*terms, *fn.event_shape))
            kept[name] = jnp.broadcast_to(unmasked(fn)[1], terms)
        return values, kept

    return Snapshot(read, (), target.arguments).evaluate(())


def prior_draws(target: Target, chains: int, draws: int, seed: int) -> Record:
    """Independent draws of the latent and deterministic sites."""
    if factors := target.names("factor"):
        raise InputError(
            f"The model cannot be simulated: '{factors[0]}' is a factor, which has no draws."
        )

    def draw(point: Any, arguments: Any) -> Record:
        proper = target.trace(arguments, typical_value)
        for name in target.names("latent"):
            fn, kept = unmasked(bare(proper[name]["fn"]))
            flat = type(bare(proper[name]["fn"])) is dist.MaskedDistribution and kept is not True
            if isinstance(bare(fn), dist.ImproperUniform) or flat:
                raise InputError(
                    f"The prior of '{name}' is improper, so it cannot be simulated. "
                    "Give it a proper one with priors=."
                )
        trace = target.trace(arguments, {}, key=point["key"])
        return pick(trace, target.names("latent", "deterministic"))

    sites = over_draws(target, draw, {"key": random_keys(seed, 0, chains, draws)})
    return {name: sites[name] for name in target.names("latent", "deterministic")}


def replicate(target: Target, sites: Mapping[str, Any], seed: int, draws: int | None) -> Record:
    """Fresh data for the first `draws` draws of each chain; by default, as many as fit 200 MB."""
    latent = {name: sites[name] for name in target.names("latent")}
    chains, available = next(iter(latent.values())).shape[:2]
    count = min(available, draws or max(_MOST_REPLICATED // (chains * _observed_size(target)), 1))

    def draw(point: Any, arguments: Any) -> Record:
        trace = target.trace(arguments, point["latent"], key=point["key"])
        observed = {}
        for name in target.names("observed"):
            fn, value = trace[name]["fn"], trace[name]["value"]
            shape = target.sites[name].shape
            if jnp.size(value) < math.prod(shape):  # one distribution for many observations
                key = jax.random.fold_in(point["key"], len(observed))
                value = fn.expand(shape[: len(shape) - fn.event_dim]).sample(key)
            observed[name] = value
        return observed

    points = {"latent": {name: value[:, :count] for name, value in latent.items()}}
    return over_draws(target, draw, points | {"key": random_keys(seed, 1, chains, count)})


def fitted_model(result: xr.DataTree, given: Model | None, shipped: Model) -> Model:
    """The function to replay a stored fit with."""
    if result.attrs["edited"] and given is None:
        raise InputError("This fit is of an edited model. Pass that model to predict as model=.")
    return given or shipped


def fixed_sites(result: xr.DataTree) -> xr.Dataset:
    fixed = "constant_data" in result.children
    return result["constant_data"].to_dataset() if fixed else xr.Dataset()


def spaced_draws(result: xr.DataTree, asked: int | None, entries: int, usual: int) -> np.ndarray:
    """Evenly spaced draws of each chain to replicate; by default no more than fit 200 MB."""
    chains, available = (result["posterior"].sizes[dim] for dim in ("chain", "draw"))
    fitting = int(np.clip(_MOST_REPLICATED // (chains * entries), 1, usual))
    count = min(fitting if asked is None else whole_number("draws", asked, 1), available)
    return np.arange(count) * (available // count)


def within_memory(target: Target, settings: Settings, draws: int) -> Settings:
    """The settings, with a budget of draws whose pointwise likelihoods will fit in memory."""
    if not settings.log_likelihood:
        return settings
    entries, draws = settings.chains * _observed_size(target), settings.draws or draws
    if entries * draws > _MOST_POINTWISE:
        raise InputError(
            f"log_likelihood=True would store {entries * draws * 8 / 1e9:.1f} GB: a number for "
            "every observation and draw. Ask for fewer draws, or use part of the data."
        )
    return replace(settings, max_draws=min(settings.max_draws, _MOST_POINTWISE // entries))


def pointwise(target: Target, sites: Mapping[str, Any], role: str) -> Record:
    """The log densities of the sites with that role: the model's own, and never a stand-in's.

    As in NumPyro, `handlers.scale` is left out, so that fits with different weights compare.
    """

    def evaluate(latent: Any, arguments: Any) -> Any:
        trace = target.trace(arguments, latent)
        return {n: trace[n]["fn"].log_prob(trace[n]["value"]) for n in target.names(role)}

    return over_draws(target, evaluate, {name: sites[name] for name in target.names("latent")})


def _observed_size(target: Target) -> int:
    return max(sum(math.prod(target.sites[name].shape) for name in target.names("observed")), 1)


def random_keys(seed: int, purpose: int, *shape: int) -> np.ndarray:
    return np.random.default_rng([seed, 1, purpose]).integers(2**32, size=(*shape, 2), dtype="u4")


def over_draws(target: Target, function: Callable[[Any, Any], Any], points: Any) -> Any:
    """`function(point, arguments)` for points with the leading shape (chain, draw)."""
    if not jax.tree.leaves(points):  # every site is fixed, which makes one draw
        found = Snapshot(function, points, target.arguments).evaluate(points)
        return jax.tree.map(lambda x: x[None, None], found)
    leading = jax.tree.leaves(points)[0].shape[:2]
    flat = jax.tree.map(lambda x: np.reshape(x, (-1, *x.shape[2:])), points)
    snapshot = Snapshot(function, jax.tree.map(lambda x: x[0], flat), target.arguments)
    size = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(snapshot.shapes))
    results = snapshot.map(flat, batch_size(size))
    return jax.tree.map(lambda x: x.reshape(*leading, *x.shape[1:]), results)
