"""Read the field's Gaussian conditional from the model function, as it stands."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....inference.kernels import rounding
from ....inference.tracing import (
    BoundModel,
    Coordinates,
    Program,
    Trace,
    examined,
    log_terms,
    traced,
    typical_value,
    unmasked,
)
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


def field_site(target: BoundModel) -> str | None:
    """The one latent site of exactly the type SparseCAR, whatever its name."""
    names = examined(_fields, target).shapes
    return names[0] if len(names) == 1 else None


def _fields(target: BoundModel) -> list[str]:
    trace = target.trace(typical_value)
    return [name for name in target.names("latent") if type(trace[name]["fn"]) is SparseCAR]


def image_site(target: BoundModel, shape: tuple[int, ...]) -> str | None:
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


class Conditional(NamedTuple):
    """Derivatives of the other sites' density give the field's weights and shift.

    terms: `(position, field) -> Terms`. narrow: the same in float32, where that is accurate.
    steady: whether the dependence is a constant well below one.
    """

    terms: Program
    graph: Graph
    steady: bool = False
    narrow: "Conditional | None" = None

    def at(self, position: Any) -> tuple[Any, Gaussian]:
        """The log density where the field is zero, and the Gaussian that the field adds to it."""

        def rest(field: Any) -> tuple[Any, Any]:
            terms = self.terms((position, field))
            return terms.rest, terms.dependence

        zero = jnp.zeros(self.graph.shape, position.dtype)
        slope = jax.value_and_grad(rest, has_aux=True)
        ((constant, dependence), shift), (_, bend) = jax.jvp(slope, (zero,), (zero + 1,))
        return constant, Gaussian(self.graph, dependence, -bend, shift)

    def log_joint(self, position: Any, field: Any) -> Any:
        terms = self.terms((position, field))
        return terms.rest + terms.exponent


class Reading:
    """Of the field `name`. Its `conditional` `holds` if it fitted most of eight trial fields."""

    def __init__(self, coordinates: Coordinates, name: str) -> None:
        self.coordinates, self.name, centre = coordinates, name, coordinates.centre
        self.point = centre, np.zeros(coordinates.target.sites[name].shape, centre.dtype)
        terms = traced(_terms, coordinates, name, at=self.point)
        self._look = jax.device_put(traced(_looked, coordinates, name, terms, at=self.point))

        rng, fitted = np.random.default_rng(0), 0
        for size in np.geomspace(0.3, 2, _TRIALS):
            trial = rng.normal(0, size, self.point[1].shape).astype(centre.dtype)
            fitted += self._look.evaluate((centre, trial)).fits
        look, narrow, self.holds = self.look(centre), None, fitted > _TRIALS - _MOSTLY
        varies = examined(_dependence, terms, self.point[1], at={"": centre}).parents[""]
        steady = bool(not varies and look.dependence <= _NEAR_ONE)
        dim = (look.shift**2 <= _BRIGHTEST**2 * look.weight).all()
        if steady and dim and centre.dtype == float and look.weight.size >= _NARROW_FROM:
            with jax.enable_x64(False):
                graph = jax.tree.map(jnp.asarray, look.graph)
                narrow = Conditional(traced(_terms, coordinates, name, at=self.point), graph)
        self.conditional = Conditional(terms, look.graph, steady, narrow)

    def look(self, position: np.ndarray) -> Look:
        return self._look.evaluate((position.astype(self.point[0].dtype), self.point[1]))


def _terms(coordinates: Coordinates, name: str, point: Any) -> Terms:
    trace, volume = coordinates.trace(point[0], {name: point[1]})
    field = trace.pop(name)
    others = (jnp.sum(log_terms(site)) for site in trace.values() if site["type"] == "sample")
    constant = field["fn"].log_normaliser
    rest, dependence = volume + sum(others) + constant, field["fn"].dependence
    return Terms(rest, log_terms(field) - constant, jnp.asarray(dependence, float))


def _dependence(terms: Program, field: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    return {"": terms((values[""], field)).dependence}


def _looked(coordinates: Coordinates, name: str, terms: Program, point: Any) -> Look:
    (position, trial), target = point, coordinates.target

    def log_prior(position: Any) -> tuple[Any, Any]:
        trace, volume = coordinates.trace(position, {name: 0 * trial})
        others = (jnp.sum(log_terms(trace[x])) for x in target.names("latent") if x != name)
        prior, seen = trace[name]["fn"], observation(trace, image_site(target, trial.shape))
        return volume + sum(others), (prior.graph, prior.log_normaliser, seen)

    slope, (graph, normaliser, seen) = jax.grad(log_prior, has_aux=True)(position)
    conditional = Conditional(terms, graph)
    (constant, gaussian), exact = conditional.at(position), conditional.log_joint(position, trial)
    gap = jnp.abs(exact - constant - gaussian.exponent(trial))
    fits = (gap <= rounding(exact)) & (gaussian.weight >= 0).all()
    mean = Reduced(gaussian, position.dtype).whole_mean()
    return Look._make((*gaussian, graph.degree, mean, constant - normaliser, slope, *seen, fits))
