"""What the given model's prior says about the edges, and what its truncation costs."""

from typing import Any, NamedTuple

import numpy as np

from ....inference.arrays import Record
from ....inference.tracing import (
    BoundModel,
    bare,
    examined,
    is_improper,
    over_draws,
    random_keys,
    typical_value,
)
from ...graphs import adjacency
from ..areas import Areas
from ..maths.graph import BOUND, Pairs
from .recognition import Roles
from .replay import restored

_DRAWS, _NODES = 4000, 200
_FROZEN, _OFTEN = 1e-3, 0.1


class EdgePrior(NamedTuple):
    differ: np.ndarray
    warnings: list[str]


def edge_prior(target: BoundModel, roles: Roles, data: Areas) -> EdgePrior:
    """In closed form for the paper's sticks, averaged over α's prior; otherwise by simulation."""
    edges = data.origin.edges
    if set(examined(_improper, target).shapes) & set(roles.above_labels):
        return EdgePrior(np.full(len(edges), np.nan), [])
    drawn = over_draws(_from_prior, random_keys(0, 4, 1, _DRAWS), target, roles)[0]
    if not roles.standard:
        return EdgePrior((drawn[:, edges[:, 0]] != drawn[:, edges[:, 1]]).mean(0), [])
    same = Pairs(adjacency(edges, data.graph.areas, loops=True), edges).same_label(_nodes(drawn))
    warning = (
        f"The prior puts {np.mean(drawn < _FROZEN):.0%} of its mass on a concentration below "
        f"{_FROZEN:g}, where the labels are known to freeze and chains disagree on the boundaries. "
        "The paper's own examples use Gamma(10, 10), which is the default here."
    )
    return EdgePrior(1 - same, [warning] * bool(np.mean(drawn < _FROZEN) > _OFTEN))


def truncation(
    target: BoundModel, roles: Roles, data: Areas, sites: Record
) -> tuple[float, list[str]]:
    """The bound on the prior's error, averaged over the draws of α; and warnings."""
    sticks, advice = data.graph.sticks, " Ask for more with sticks=N."
    if not roles.standard:
        left = float((sites[roles.labels] >= sticks).mean())
        warning = f"{left:.0%} of the areas took none of the {sticks} sticks.{advice}"
        return np.nan, [warning] * (left > 0.05)
    step = max(sites[roles.labels].shape[1] // _NODES, 1)
    thinned = {name: x[:, ::step] for name, x in sites.items()}
    drawn = over_draws(_at_draw, thinned, target, roles)
    bound = Pairs(adjacency(data.origin.edges, data.graph.areas, loops=True)).bound(
        sticks, _nodes(drawn)
    )
    warning = f"With {sticks} sticks, the truncated prior may err by {bound:.2g}.{advice}"
    return bound, [warning] * (bound > 5 * BOUND)


def _improper(target: BoundModel) -> list[str]:
    trace = target.trace(typical_value)
    return [name for name in target.names("latent") if is_improper(trace[name]["fn"])]


def _from_prior(target: BoundModel, roles: Roles, key: Any) -> Any:
    trace = target.trace(lambda x: typical_value(x) if is_improper(x["fn"]) else None, key=key)
    return _alpha(trace, roles) if roles.standard else trace[roles.labels]["value"]


def _at_draw(target: BoundModel, roles: Roles, values: Any) -> Any:
    return _alpha(target.trace(restored(values)), roles)


def _alpha(trace: Any, roles: Roles) -> Any:
    return bare(trace[roles.sticks]["fn"]).concentration0 * np.ones(())


def _nodes(draws: np.ndarray) -> np.ndarray:
    """Fewer values with about the same distribution."""
    return np.quantile(draws, (np.arange(_NODES) + 0.5) / _NODES)
