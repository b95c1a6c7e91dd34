"""What the given model says about the curve. Nothing is assumed from the shipped one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ....inference.arrays import Record
from ....inference.tracing import (
    BoundModel,
    Trace,
    examined,
    over_draws,
    traced,
    typical_sites,
    typical_value,
)
from ..marginal import NoisyCurve
from ..memory import Memory
from ..points import Points
from ..preparation.design import Design

COLUMNS = ("values", "weights", "offset")


class Reading(NamedTuple):
    """The site that holds the curve, and its `COLUMNS` unless those depend on latent sites.

    memory: the noise's, at typical values, if it has one. `sampled` names its fields that vary.
    """

    site: str
    design: Design
    columns: dict[str, np.ndarray] | None
    memory: Memory | None
    sampled: tuple[str, ...]


def read(target: BoundModel, data: Points) -> Reading | str:
    """Or why no curve can be drawn from this model."""
    if len(names := examined(_curves, target, data.y.shape).shapes) != 1:
        return "it has neither one SmoothCurve, nor one unmasked, unscaled NoisyCurve at all points"
    latent = examined(typical_sites, target).shapes
    parents = examined(_fields, target, names[0], at=latent).parents
    found = traced(_fields, target, names[0], typical_value).evaluate()
    design = found.pop("design")
    if parents["design"] or not all(map(np.array_equal, design[:4], data.design)):
        return "its NoisyCurve does not use data.design; give a transformed x to prepare instead"
    memory = Memory(found.pop("length"), found.pop("share")) if "length" in found else None
    columns = None if any(parents[name] for name in COLUMNS) else found
    return Reading(
        names[0], design, columns, memory, tuple(x for x in Memory._fields if parents.get(x))
    )


def parameters(target: BoundModel, reading: Reading, sites: Record) -> Record:
    """Each draw's `penalty` and `noise`, its memory's fields, and its `COLUMNS` if they vary."""
    latent = {name: sites[name] for name in target.names("latent")}
    found = over_draws(_parameters, latent, target, reading.site, not reading.columns)
    leading = next(iter((sites or found).values())).shape[:2]  # fixed sites make a single draw
    return {name: np.broadcast_to(x, (*leading, *x.shape[2:])) for name, x in found.items()}


def prior_scales(target: BoundModel, name: str, sites: Record) -> Record:
    """Of a sampled curve in each draw: its coefficients' `scales`, and its `information`."""
    return over_draws(_scales, {x: sites[x] for x in target.names("latent")}, target, name)


def _scales(target: BoundModel, name: str, latent: Any) -> Any:
    fn = target.trace(latent)[name]["fn"]
    return {"scales": fn.scales, "information": fn.information}


def _curves(target: BoundModel, shape: tuple[int, ...]) -> list[str]:
    trace = target.trace(typical_value)
    return [
        name
        for name in target.names("observed")
        if type(trace[name]["fn"]) is NoisyCurve
        and trace[name]["scale"] is None
        and target.sites[name].shape == shape
    ]


def _fields(target: BoundModel, name: str, values: Any) -> dict[str, Any]:
    site = target.trace(values)[name]
    return _columns(site) | _memory(site) | {"design": site["fn"].design}


def _parameters(target: BoundModel, name: str, varying: bool, latent: Any) -> dict[str, Any]:
    site = target.trace(latent)[name]
    own = {"penalty": jnp.asarray(site["fn"].penalty), "noise": jnp.asarray(site["fn"].noise)}
    return own | _memory(site) | (_columns(site) if varying else {})


def _memory(site: Trace) -> dict[str, Any]:
    memory = site["fn"].memory
    return {name: jnp.asarray(x, float) for name, x in memory._asdict().items()} if memory else {}


def _columns(site: Trace) -> dict[str, Any]:
    fn = site["fn"]
    return {"values": jnp.asarray(site["value"], float), "weights": fn.weights, "offset": fn.offset}
