"""The given model, traced once, as the moves see it. They compute no density of their own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....inference.kernels import State
from ....inference.tracing import Coordinates, Program, bare, hoisted, log_terms, pick, traced
from ..maths.graph import Graph
from ..sticks import private
from .recognition import Roles, area_terms


class Terms(NamedTuple):
    """The model at one state. The compiler drops whatever a caller does not use.

    total: the log joint density, with the position's Jacobian.
    areas: each area's log likelihood.
    rest: what is left of `total` without those, the labels, and held sticks and atoms.
    priors: the log density of each entry of the knots, and of held sticks and atoms, by role.
    values: of the sticks, knots and atoms, as the labels and the effects get them.
    parameters: of the atoms' `loc` and `scale`, and of held sticks' `first` and `second`.
    fresh: draws from the priors of the knots and the atoms.
    sites: the latent and deterministic sites.
    """

    total: Any
    areas: Any
    rest: Any
    priors: dict[str, Any]
    values: dict[str, Any]
    parameters: dict[str, Any]
    fresh: dict[str, Any]
    sites: dict[str, Any]


def trace_terms(coordinates: Coordinates, roles: Roles, graph: Graph) -> list[Program]:
    """From a position, the held sites and a key to `Terms`."""
    every = _fillers(graph, coordinates.centre.dtype, np)
    held = {role: x for role, x in every.items() if getattr(roles, role) in roles.held}
    # Atoms that NUTS moves must also be open to trial values, when labels are scored.
    variants = [held] + [held | {"atoms": every["atoms"]}] * ("atoms" not in held)
    points = ((coordinates.centre, own, np.zeros(2, np.uint32)) for own in variants)
    return [traced(_terms, coordinates, roles, at=point) for point in points]


def view_of(roles: Roles, graph: Graph, programs: list[Program]) -> "View":
    """Under `jit`."""
    position, held, _ = programs[0].code.point[0]
    fillers = {role: x for role, x in _fillers(graph, position.dtype, jnp).items() if role in held}
    return View(roles, graph, [hoisted(x, *x.code.point) for x in programs], fillers)


def _fillers(graph: Graph, real: Any, xp: Any) -> dict[str, Any]:
    return {
        "labels": xp.arange(graph.sticks, graph.sticks + graph.areas, dtype=np.int32),
        "knots": xp.zeros(graph.sticks, np.int32),
        "sticks": xp.full(graph.sticks, 0.5, real),
        "atoms": xp.zeros(graph.sticks + graph.areas, real),
    }


def _terms(coordinates: Coordinates, roles: Roles, point: Any) -> Terms:
    (position, held, key), target = point, coordinates.target
    names = {role: getattr(roles, role) for role in held}
    given = {names[role]: value for role, value in held.items()}
    trace, volume = coordinates.trace(position, given)
    if roles.shifted:  # The sampler moves the level less that shift, which uncouples the areas.
        shift = trace[roles.atoms]["value"][held["labels"]] - trace["effect"]["value"]
        trace, volume = coordinates.trace(
            position.at[coordinates.places("level")].add(shift[0]), given
        )
    totals = {n: log_terms(trace[n]).sum() for n in target.names("latent", "observed", "factor")}
    apart = {*roles.areas, *roles.held} - {roles.knots}
    labels, fns = trace[roles.labels]["fn"], {r: trace[n]["fn"] for r, n in names.items()}
    count, parameters = labels.graph.areas, {}
    if roles.plain_atoms:
        parameters |= {"loc": bare(fns["atoms"]).loc, "scale": bare(fns["atoms"]).scale}
    if roles.sticks:
        beta = bare(fns["sticks"])
        parameters |= {"first": beta.concentration1, "second": beta.concentration0}
    each = (area_terms(trace[name]).reshape(count, -1).sum(1) for name in roles.areas)
    drawn = [role for role in ("knots", "atoms") if names.get(role) in roles.held]
    return Terms(
        total=volume + sum(totals.values()),
        areas=sum(each, jnp.zeros(count)),
        rest=volume + sum(total for name, total in totals.items() if name not in apart),
        priors={
            role: area_terms(trace[name])
            for role, name in names.items()
            if role != "labels" and name in roles.held
        },
        values={
            "sticks": jnp.broadcast_to(labels.sticks, labels.graph.sticks),
            "knots": jnp.asarray(labels.knots, jnp.int32),
            "atoms": trace[roles.atoms]["value"],
        },
        parameters={name: jnp.asarray(x, position.dtype) for name, x in parameters.items()},
        fresh={role: fns[role].sample(key).astype(held[role].dtype) for role in drawn},
        sites=pick(trace, target.names("latent", "deterministic")),
    )


class View(NamedTuple):
    """Held sites go by their roles. Those that a state lacks get fillers."""

    roles: Roles
    graph: Graph
    functions: list[Any]
    fillers: dict[str, Any]

    def at(self, state: State, key: Any = None) -> Terms:
        key = np.zeros(2, np.uint32) if key is None else jax.random.key_data(key)
        return self.functions[0]((state.position, self.fillers | state.held, key))

    def apart(self, state: State, atoms: Any) -> Terms:
        """With each area on an atom of its own, of the given value."""
        own = {"labels": private(self.graph), "atoms": jnp.pad(atoms, (self.graph.sticks, 0))}
        held = self.fillers | state.held | own
        return self.functions[-1]((state.position, held, np.zeros(2, np.uint32)))
