"""Run the model again at stored draws, each with its region."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ....inference.tracing import BoundModel, over_draws, random_keys
from .recognition import mixture_site


def _each(
    target: BoundModel, sites: Mapping[str, Any], regions: Any, seed: int, use: Callable[..., Any]
) -> np.ndarray:
    """`use(site, region, key)` for the mixture's site at each draw."""
    name, latent = mixture_site(target), {x: sites[x] for x in target.names("latent")}
    leading = next(iter(latent.values())).shape[:2]
    points = {"latent": latent, "key": random_keys(seed, 2 + (regions is None), *leading)}
    return over_draws(_at, points | {"region": regions}, target, name, use)


def _at(target: BoundModel, name: str, use: Callable[..., Any], point: Any) -> Any:
    return use(target.trace(point["latent"])[name], point["region"], point["key"])


def prior_regions(target: BoundModel, sites: Mapping[str, Any], seed: int) -> np.ndarray:
    return _each(target, sites, None, seed, lambda site, _, key: site["fn"].regions.sample(key))


def replicas(target: BoundModel, sites: Mapping[str, Any], regions: Any, seed: int) -> np.ndarray:
    return _each(
        target, sites, regions, seed, lambda site, x, key: site["fn"].sample_within(key, x)
    )


def log_densities(target: BoundModel, sites: Mapping[str, Any], regions: Any) -> np.ndarray:
    return _each(
        target, sites, regions, 0, lambda site, x, _: site["fn"].log_densities(site["value"], x)
    )
