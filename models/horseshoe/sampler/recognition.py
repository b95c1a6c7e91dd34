"""Read the field's Gaussian conditional from the model function, as it stands."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....inference.density import Coordinates, log_terms
from ....inference.moves import rounding
from ....inference.target import Target, Trace, typical_value, unmasked
from ....inference.tracing import Snapshot, dependencies
from ..car import SparseCAR
from ..maths.checkerboard_solver import Reduced
from ..maths.field_posterior import Gaussian
from ..maths.graphs import Graph

_TRIALS, _MOSTLY = 8, 5
_NARROW_FROM, _BRIGHTEST = 10_000, 5000.0  # pixels; noise standard deviations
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


class Look(NamedTuple):
    """The conditional at one position, as NumPy arrays.

    constant: the log density where the field is zero, without the field's normaliser.
    prior_slope: the gradient of the other sites' priors.
    expected, variance: the image's, where the field is zero.
    fits: whether the model agreed with the conditional at a trial field.
    """

    graph: Graph
    dependence: Any
    weight: Any
    shift: Any
    degree: Any
    mean: Any
    constant: Any
    prior_slope: Any
    expected: Any
    variance: Any
    fits: Any


class Conditional:
    """Derivatives of the other sites' density give the field's weights and shift.

    terms: `(position, field) -> Terms`, and `narrow`: the same in float32, where that is accurate.
    holds: whether the conditional fitted most of eight trial fields.
    steady: whether the dependence is a constant well below one.
    """

    def __init__(self, coordinates: Coordinates, name: str) -> None:
        self.coordinates, self.name = coordinates, name
        centre, arguments = coordinates.centre, coordinates.arguments
        self.point = centre, np.zeros(coordinates.target.sites[name].shape, centre.dtype)
        self.terms = Snapshot(self._terms, self.point, arguments)
        self.narrow: Snapshot | None = None
        self._look = Snapshot(self._looked, self.point, (arguments, self.terms.operands))

        rng, fitted = np.random.default_rng(0), 0
        for size in np.geomspace(0.3, 2, _TRIALS):
            trial = rng.normal(0, size, self.point[1].shape).astype(centre.dtype)
            fitted += self._look.evaluate((centre, trial)).fits
        look = self.look(centre)
        self.holds, self.graph = fitted > _TRIALS - _MOSTLY, look.graph

        def parents(values: Mapping[str, Any], operands: Any) -> dict[str, Any]:
            return {"": self.terms((values["position"], self.point[1]), operands).dependence}

        varies = dependencies(parents, {"position": centre}, self.terms.operands)[""]
        self.steady = bool(not varies and look.dependence <= _NEAR_ONE)
        dim = (look.shift**2 <= _BRIGHTEST**2 * look.weight).all()
        if self.steady and dim and centre.dtype == float and look.weight.size >= _NARROW_FROM:
            with jax.enable_x64(False):
                self.narrow = Snapshot(self._terms, narrowed(self.point), narrowed(arguments))

    def look(self, position: np.ndarray) -> Look:
        return self._look.evaluate((position.astype(self.point[0].dtype), self.point[1]))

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
        snapshot = self.narrow if self.narrow and position.dtype == np.float32 else self.terms

        def rest(field: Any) -> tuple[Any, Any]:
            terms = snapshot((position, field), operands)
            return terms.rest, terms.dependence

        zero = jnp.zeros(graph.shape, position.dtype)
        slope = jax.value_and_grad(rest, has_aux=True)
        ((constant, dependence), shift), (_, bend) = jax.jvp(slope, (zero,), (zero + 1,))
        return constant, Gaussian(graph, dependence, -bend, shift)

    def log_joint(self, position: Any, field: Any, operands: Any) -> Any:
        terms = self.terms((position, field), operands)
        return terms.rest + terms.exponent

    def _looked(self, point: Any, inputs: Any) -> Look:
        (position, trial), (arguments, operands), target = point, inputs, self.coordinates.target

        def log_prior(position: Any) -> tuple[Any, Any]:
            trace, volume = self.trace((position, 0 * trial), arguments)
            names = [name for name in target.names("latent") if name != self.name]
            prior = trace[self.name]["fn"]
            seen = observation(trace, image_site(target, trial.shape))
            total = volume + sum(jnp.sum(log_terms(trace[name])) for name in names)
            return total, (prior.graph, prior.log_normaliser, seen)

        slope, (graph, normaliser, seen) = jax.grad(log_prior, has_aux=True)(position)
        constant, gaussian = self.at(position, graph, operands)
        exact = self.log_joint(position, trial, operands)
        gap = jnp.abs(exact - constant - gaussian.exponent(trial))
        fits = (gap <= rounding(exact)) & (gaussian.weight >= 0).all()
        mean = Reduced(gaussian, position.dtype).whole_mean()
        return Look._make(
            (*gaussian, graph.degree, mean, constant - normaliser, slope, *seen, fits)
        )


def narrowed(arrays: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(np.float32) if x.dtype.kind == "f" else x, arrays)
