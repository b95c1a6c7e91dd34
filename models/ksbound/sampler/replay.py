"""Run the model again at stored draws, which lack the sticks, the knots and the unused atoms."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ....inference.arrays import Record
from ....inference.tracing import BoundModel, over_draws, pick, random_keys, typical_value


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


def with_atoms(sites: Record) -> Record:
    """With each cluster labelled by its first area, so that the effects can serve as the atoms."""
    rows = sites["labels"].reshape(-1, sites["labels"].shape[-1])
    each = (np.unique(x, return_index=True, return_inverse=True) for x in rows)
    labels = np.array([first[which] for _, first, which in each], rows.dtype)
    return sites | {"labels": labels.reshape(sites["labels"].shape), "atoms": sites["effect"]}


def replicas(target: BoundModel, sites: Record, seed: int) -> Record:
    """Fresh data for each draw."""
    keys = random_keys(seed, 1, *next(iter(sites.values())).shape[:2])
    return over_draws(_replica, (sites, keys), target)


def _replica(target: BoundModel, point: Any) -> Any:
    return pick(target.trace(restored(point[0]), key=point[1]), target.names("observed"))


def densities(target: BoundModel, sites: Record, names: Collection[str]) -> Record:
    """The pointwise log densities of those sites."""
    return over_draws(_densities, sites, target, names)


def _densities(target: BoundModel, names: Collection[str], values: Any) -> Any:
    trace = target.trace(restored(values))
    return {n: jnp.asarray(trace[n]["fn"].log_prob(trace[n]["value"])) for n in names}
