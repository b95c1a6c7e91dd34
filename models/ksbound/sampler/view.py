"""The given model, traced once, as the moves see it. They compute no density of their own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....inference.density import Coordinates, log_terms
from ....inference.moves import State
from ....inference.target import bare, pick
from ....inference.tracing import Snapshot, hoisted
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


class Traced:
    """On the host. `bind` gives the view under `jit`, from the `operands`."""

    def __init__(self, coordinates: Coordinates, roles: Roles, graph: Graph) -> None:
        self._coordinates, self._roles = coordinates, roles
        real, sticks = coordinates.centre.dtype, graph.sticks
        self._fillers = {
            "labels": np.arange(sticks, sticks + graph.areas, dtype=np.int32),
            "knots": np.zeros(sticks, np.int32),
            "sticks": np.full(sticks, 0.5, real),
            "atoms": np.zeros(sticks + graph.areas, real),
        }
        held = {r: x for r, x in self._fillers.items() if getattr(roles, r) in roles.held}
        # Atoms that NUTS moves must also be open to trial values, when labels are scored.
        variants = [held] + [held | {"atoms": self._fillers["atoms"]}] * ("atoms" not in held)
        self._points = [(coordinates.centre, own, np.zeros(2, np.uint32)) for own in variants]
        self._snapshots = [Snapshot(self._terms, x, coordinates.arguments) for x in self._points]
        self.identity = roles, *(snapshot.identity for snapshot in self._snapshots)
        self.operands = [s.operands for s in self._snapshots], jax.device_put(graph)

    def bind(self, operands: Any) -> "View":
        own, graph = operands
        functions = [
            hoisted(lambda point, s=snapshot, x=arrays: s(point, x), point)
            for snapshot, arrays, point in zip(self._snapshots, own, self._points, strict=True)
        ]
        fillers = jax.tree.map(jnp.asarray, self._points[0][1])
        return View(self._roles, graph, functions, fillers)

    def _terms(self, point: Any, arguments: Any) -> Terms:
        (position, held, key), roles, target = point, self._roles, self._coordinates.target
        names = {role: getattr(roles, role) for role in held}
        trace, volume = self._coordinates.trace(
            position, arguments, {names[role]: value for role, value in held.items()}
        )
        totals = {
            n: log_terms(trace[n]).sum() for n in target.names("latent", "observed", "factor")
        }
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
