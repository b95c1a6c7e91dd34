"""Read the field's Gaussian conditional from the model function, as it stands."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...inference.density import Coordinates, log_terms
from ...inference.moves import rounding
from ...inference.target import Target, Trace, typical_value, unmasked
from ...inference.tracing import Snapshot, dependencies
from .car import SparseCAR
from .gaussian import Gaussian
from .graphs import Graph

_TRIALS, _MOSTLY = 8, 5
_NEAR_ONE = 0.99  # beyond this dependence, float32 is too coarse for the solver


class Terms(NamedTuple):
    """The model's log density is `rest + exponent`; the second is that of the field's prior."""

    rest: Any
    exponent: Any
    dependence: Any


def field_site(target: Target) -> str | None:
    """The one latent site of exactly the type SparseCAR, whatever its name."""
    names = []

    def look(arguments: Any) -> None:
        trace = target.trace(arguments, typical_value)
        names.extend(n for n in target.names("latent") if type(trace[n]["fn"]) is SparseCAR)

    jax.eval_shape(look, target.arguments)
    return names[0] if len(names) == 1 else None


def image_site(target: Target, shape: tuple[int, ...]) -> str | None:
    return next((n for n in target.names("observed") if target.sites[n].shape == shape), None)


def observation(trace: Trace, name: str | None) -> tuple[Any, Any]:
    """The image's mean and variance given all other sites; zero and one if there are none."""
    try:
        fn = unmasked(trace[str(name)]["fn"])[0]
        return jnp.asarray(fn.mean), jnp.asarray(fn.variance)
    except (KeyError, NotImplementedError):
        return jnp.zeros(()), jnp.ones(())


class Conditional:
    """Derivatives of the other sites' density give the field's weights and shift.

    terms: `(position, field) -> Terms`.
    steady: whether the dependence is a constant well below one.
    failures: of eight trial fields, how many the conditional did not fit.
    """

    def __init__(self, coordinates: Coordinates, name: str) -> None:
        self.coordinates, self.name = coordinates, name
        centre, arguments = coordinates.centre, coordinates.arguments
        self.point = centre, np.zeros(coordinates.target.sites[name].shape, centre.dtype)
        self.terms = Snapshot(self._terms, self.point, arguments)

        def prior(_: Any, arguments: Any) -> Any:
            return self.trace(self.point, arguments)[0][name]["fn"].graph

        self.graph: Graph = Snapshot(prior, (), arguments).evaluate(())
        noise = np.random.default_rng(0).normal(size=(_TRIALS, *self.point[1].shape))
        fields = (noise.T * np.geomspace(0.3, 2, _TRIALS)).T.astype(centre.dtype)
        inputs = self.terms.operands, self.graph, centre, fields
        fits, dependence = Snapshot(self._probe, (), inputs).evaluate(())
        self.failures = int(np.sum(~fits))

        def parents(values: Mapping[str, Any], operands: Any) -> dict[str, Any]:
            return {"": self.terms((values["position"], self.point[1]), operands).dependence}

        varies = dependencies(parents, {"position": centre}, self.terms.operands)[""]
        self.steady = bool(not varies and dependence <= _NEAR_ONE)

    @property
    def holds(self) -> bool:
        return self.failures < _MOSTLY

    def trace(self, point: Any, arguments: Any) -> tuple[Trace, Any]:
        return self.coordinates.trace(point[0], arguments, {self.name: point[1]})

    def _terms(self, point: Any, arguments: Any) -> Terms:
        trace, volume = self.trace(point, arguments)
        field = trace.pop(self.name)
        others = (jnp.sum(log_terms(site)) for site in trace.values() if site["type"] == "sample")
        constant = field["fn"].log_normaliser
        rest, dependence = volume + sum(others) + constant, field["fn"].dependence
        return Terms(rest, log_terms(field) - constant, jnp.asarray(dependence, float))

    def at(self, position: Any, graph: Graph, operands: Any) -> tuple[Any, Gaussian]:
        """The log density where the field is zero, and the Gaussian that the field adds to it."""

        def rest(field: Any) -> tuple[Any, Any]:
            terms = self.terms((position, field), operands)
            return terms.rest, terms.dependence

        zero = jnp.zeros(graph.shape, position.dtype)
        slope = jax.value_and_grad(rest, has_aux=True)
        ((constant, dependence), shift), (_, bend) = jax.jvp(slope, (zero,), (zero + 1,))
        return constant, Gaussian(graph, dependence, -bend, shift)

    def log_joint(self, position: Any, field: Any, operands: Any) -> Any:
        terms = self.terms((position, field), operands)
        return terms.rest + terms.exponent

    def _probe(self, _: Any, inputs: Any) -> tuple[Any, Any]:
        operands, graph, position, fields = inputs
        constant, gaussian = self.at(position, graph, operands)

        def fits(field: Any) -> Any:
            exact = self.log_joint(position, field, operands)
            return jnp.abs(exact - constant - gaussian.exponent(field)) <= rounding(exact)

        return jax.lax.map(fits, fields) & (gaussian.weight >= 0).all(), gaussian.dependence
