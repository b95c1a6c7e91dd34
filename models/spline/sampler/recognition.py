"""What the given model says about the curve. Nothing is assumed from the shipped one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....inference.chains import Record
from ....inference.predictive import over_draws
from ....inference.target import Target, Trace, pick, typical_value
from ....inference.tracing import Snapshot, dependencies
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


def read(target: Target, data: Points) -> Reading | str:
    """Or why no curve can be drawn from this model."""
    names: list[str] = []

    def typical(_: Any, arguments: Any) -> dict[str, Any]:
        trace = target.trace(arguments, typical_value)
        names[:] = [
            name
            for name in target.names("observed")
            if type(trace[name]["fn"]) is NoisyCurve
            and trace[name]["scale"] is None
            and target.sites[name].shape == data.y.shape
        ]
        return pick(trace, target.names("latent"))

    latent = jax.eval_shape(typical, (), target.arguments)
    if len(names) != 1:
        return "it does not observe exactly one NoisyCurve, unmasked and unscaled, at all points"

    def fields(values: Any, arguments: Any) -> dict[str, Any]:
        site = target.trace(arguments, values)[names[0]]
        return _columns(site) | _memory(site) | {"design": site["fn"].design}

    parents = dependencies(fields, latent, target.arguments)
    found = Snapshot(lambda _, a: fields(typical_value, a), (), target.arguments).evaluate(())
    design = found.pop("design")
    if parents["design"] or not all(map(np.array_equal, design[:4], data.design)):
        return "its NoisyCurve does not use data.design; give a transformed x to prepare instead"
    memory = Memory(found.pop("length"), found.pop("share")) if "length" in found else None
    columns = None if any(parents[name] for name in COLUMNS) else found
    return Reading(
        names[0], design, columns, memory, tuple(x for x in Memory._fields if parents.get(x))
    )


def parameters(target: Target, reading: Reading, sites: Record) -> Record:
    """Each draw's `penalty` and `noise`, its memory's fields, and its `COLUMNS` if they vary."""

    def one(latent: Any, arguments: Any) -> dict[str, Any]:
        site = target.trace(arguments, latent)[reading.site]
        own = {"penalty": jnp.asarray(site["fn"].penalty), "noise": jnp.asarray(site["fn"].noise)}
        return own | _memory(site) | ({} if reading.columns else _columns(site))

    return over_draws(target, one, {name: sites[name] for name in target.names("latent")})


def _memory(site: Trace) -> dict[str, Any]:
    memory = site["fn"].memory
    return {name: jnp.asarray(x, float) for name, x in memory._asdict().items()} if memory else {}


def _columns(site: Trace) -> dict[str, Any]:
    fn = site["fn"]
    return {"values": jnp.asarray(site["value"], float), "weights": fn.weights, "offset": fn.offset}
