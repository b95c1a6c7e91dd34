"""Run the model again at stored draws, which lack the sticks, the knots and the unused atoms."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp

from ....inference.chains import Record
from ....inference.predictive import over_draws, random_keys
from ....inference.target import Target, pick, typical_value


def restored(stored: Mapping[str, Any]) -> Callable[[Any], Any]:
    """Choose each latent site's value. Those that were not stored do not reach the data."""

    def choose(site: Any) -> Any:
        name, filler = site["name"], typical_value(site)
        if name in stored:
            value = stored[name]
            return value if value.shape == filler.shape else filler.at[: len(value)].set(value)
        if name == "atoms":  # they are dropped only where `effect` is `atoms[labels]`
            return filler.at[stored["labels"]].set(stored["effect"])
        return filler

    return choose


def replicas(target: Target, sites: Record, seed: int) -> Record:
    """Fresh data for each draw."""

    def draw(point: Any, arguments: Any) -> Any:
        trace = target.trace(arguments, restored(point["sites"]), key=point["key"])
        return pick(trace, target.names("observed"))

    keys = random_keys(seed, 1, *next(iter(sites.values())).shape[:2])
    return over_draws(target, draw, {"sites": sites, "key": keys})


def densities(target: Target, sites: Record, names: Collection[str]) -> Record:
    """The pointwise log densities of those sites."""

    def evaluate(values: Any, arguments: Any) -> Any:
        trace = target.trace(arguments, restored(values))
        return {n: jnp.asarray(trace[n]["fn"].log_prob(trace[n]["value"])) for n in names}

    return over_draws(target, evaluate, sites)
