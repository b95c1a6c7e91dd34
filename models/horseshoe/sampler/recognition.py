"""Read the field's conditional from the model function: a Gaussian, or one that is near."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ....inference.kernels import NODES, normal_mean, pointwise_gaussians, rounding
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

_TRIALS, _MOSTLY, _ROUNDS = 8, 5, 3
_NARROW_FROM, _BRIGHTEST = 10_000, 5000.0  # pixels; noise standard deviations
_NEAR_ONE = 0.99  # beyond this dependence, float32 is too coarse for the solver


class Terms(NamedTuple):
    """The model's log density is `rest + exponent`; the second is that of the field's prior.

    pixels: the terms of `rest` that have the field's shape.
    misfit: the image's weighted residuals in sds, if it has a normal distribution.
    """

    rest: Any
    exponent: Any
    dependence: Any
    signal: Any
    pixels: Any
    misfit: Any

    @property
    def total(self) -> Any:
        return self.rest + self.exponent


class PerSignal(NamedTuple):
    """Each pixel's likelihood as exp(shift·x - weight·x² / 2), for x the signal to first order.

    It was fitted where x has this `mean` and `sd`.
    """

    mean: Any
    sd: Any
    weight: Any
    shift: Any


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
    fits, pointwise: whether at a trial field the model agreed with the conditional; and whether
        each pixel's signal had a likelihood of its own.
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
    pointwise: Any


class Conditional(NamedTuple):
    """Derivatives of the other sites' density give the field's weights and shift.

    terms: `(position, field) -> Terms`. narrow: the same in float32, where that is accurate.
    steady: whether the dependence is a constant well below one.
    near: if the likelihood is not Gaussian, what stands for it in `at`.
    """

    terms: Program
    graph: Graph
    steady: bool = False
    narrow: "Conditional | None" = None
    near: PerSignal | None = None

    def unit(self, position: Any) -> tuple[Any, Any]:
        """The signal for each unit of the field, about zero; and the dependence."""
        zero = jnp.zeros(self.graph.shape, position.dtype)
        terms, slopes = jax.jvp(lambda u: self.terms((position, u)), (zero,), (zero + 1,))
        return slopes.signal, terms.dependence

    def at(self, position: Any) -> tuple[Any, Gaussian]:
        """The log density where the field is zero, and the Gaussian that the field adds to it."""
        if self.near:
            (unit, dependence), (*_, weight, shift) = self.unit(position), self.near
            return 0.0, Gaussian(self.graph, dependence, weight * unit**2, shift * unit)

        def rest(field: Any) -> tuple[Any, Any]:
            terms = self.terms((position, field))
            return terms.rest, terms.dependence

        zero = jnp.zeros(self.graph.shape, position.dtype)
        slope = jax.value_and_grad(rest, has_aux=True)
        ((constant, dependence), shift), (_, bend) = jax.jvp(slope, (zero,), (zero + 1,))
        return constant, Gaussian(self.graph, dependence, -bend, shift)

    def log_joint(self, position: Any, field: Any) -> Any:
        return self.terms((position, field)).total


class Reading:
    """Of the field `name`. Its `conditional` `holds` if it fitted most of eight trial fields.

    Or else, if the likelihood is pointwise, it holds `near` a guess. `signal` has that guess, its
    sd, and what each pixel's own value suggests.
    """

    def __init__(self, coordinates: Coordinates, name: str, signal: Any = None) -> None:
        self.coordinates, self.name, centre = coordinates, name, coordinates.centre
        self.point = centre, np.zeros(coordinates.target.sites[name].shape, centre.dtype)
        terms = traced(terms_of, coordinates, name, at=self.point)
        self._look = jax.device_put(traced(_looked, coordinates, name, terms, at=self.point))

        rng, fitted, pointwise = np.random.default_rng(0), 0, 0
        for size in np.geomspace(0.3, 2, _TRIALS):
            trial = rng.normal(0, size, self.point[1].shape).astype(centre.dtype)
            look = self._look.evaluate((centre, trial))
            fitted, pointwise = fitted + look.fits, pointwise + look.pointwise
        look = self._look.evaluate(self.point)
        narrow, self.holds = None, fitted > _TRIALS - _MOSTLY
        varies = examined(_dependence, terms, self.point[1], at={"": centre}).parents[""]
        steady = bool(not varies and look.dependence <= _NEAR_ONE)
        dim = (look.shift**2 <= _BRIGHTEST**2 * look.weight).all()
        if (
            self.holds
            and steady
            and dim
            and centre.dtype == float
            and look.weight.size >= _NARROW_FROM
        ):
            with jax.enable_x64(False):
                graph = jax.tree.map(jnp.asarray, look.graph)
                narrow = Conditional(traced(terms_of, coordinates, name, at=self.point), graph)
        self.conditional = Conditional(terms, look.graph, steady, narrow)

        if signal and not self.holds and pointwise > _TRIALS - _MOSTLY:
            shape = look.weight.shape
            mean, sd, datum = (np.broadcast_to(x, shape).astype(centre.dtype) for x in signal)
            near, self._sd = PerSignal(mean, sd, 0 * sd, 0 * sd), sd
            at = centre, near
            self._look = jax.device_put(traced(_approached, coordinates, name, terms, datum, at=at))
            near = self._look.evaluate(at)[1]
            self.holds = bool(np.isfinite(near).all())
            self.conditional = self.conditional._replace(near=near)

    def look(self, position: np.ndarray) -> Look:
        position = position.astype(self.point[0].dtype)
        if near := self.conditional.near:
            return self._look.evaluate((position, near))[0]
        return self._look.evaluate((position, self.point[1]))

    def adapt(self, position: np.ndarray, variance: Callable[[Look], Any]) -> None:
        """Fit the pixels' Gaussians where the field lies at that position, by half steps."""
        position = position.astype(self.point[0].dtype)
        for _ in range(_ROUNDS * bool(near := self.conditional.near)):
            assert near
            look, _, unit = self._look.evaluate((position, near))
            # A wider range keeps them of use when the shrinkage surface moves.
            sd = np.hypot(np.sqrt(variance(look)) * unit, self._sd / 2).astype(position.dtype)
            fresh = self._look.evaluate((position, near._replace(mean=look.mean * unit, sd=sd)))[1]
            usable = np.isfinite(fresh).all(0)
            near = PerSignal(*np.where(usable, (np.array(near) + fresh) / 2, near))
        self.conditional = self.conditional._replace(near=near)


def terms_of(coordinates: Coordinates, name: str, point: Any) -> Terms:
    trace, volume = coordinates.trace(point[0], {name: point[1]})
    field = trace.pop(name)
    others = (jnp.sum(log_terms(site)) for site in trace.values() if site["type"] == "sample")
    constant = field["fn"].log_normaliser
    rest, dependence = volume + sum(others) + constant, field["fn"].dependence
    signal = trace["signal"]["value"] if "signal" in trace else point[1]
    signal = signal if jnp.shape(signal) == point[1].shape else point[1]
    each = (log_terms(trace[x]) for x in coordinates.target.names("observed", "factor"))
    pixels = sum((x for x in each if jnp.shape(x) == point[1].shape), 0 * point[1])
    misfit = _misfit(trace.get(str(image_site(coordinates.target, point[1].shape)))) + 0 * point[1]
    exponent = log_terms(field) - constant
    return Terms(rest, exponent, jnp.asarray(dependence, float), signal, pixels, misfit)


def _misfit(site: Any) -> Any:
    fn, mask = unmasked(site["fn"]) if site else (None, True)
    if not isinstance(fn, dist.Normal):
        return 0.0
    weight = jnp.where(mask, 1.0 if site["scale"] is None else site["scale"], 0.0)
    return jnp.sqrt(weight) / jnp.asarray(fn.scale) * (fn.loc - site["value"])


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
    unit, slope_at = conditional.unit(position)[0], jax.grad(lambda u: terms((position, u)).rest)
    bend = jax.linearize(slope_at, trial)[1]
    whole, own = bend(trial), bend(jnp.ones_like(trial)) * trial
    pointwise = (jnp.abs(whole - own).sum() <= 1e-4 * jnp.abs(own).sum()) & (unit != 0).all()
    known = *gaussian, graph.degree, mean, constant - normaliser, slope
    return Look._make((*known, *seen, fits, pointwise))


def _approached(
    coordinates: Coordinates, name: str, terms: Program, datum: Any, point: Any
) -> tuple[Look, PerSignal, Any]:
    """Also the Gaussians that suit the point's mean and sd, and the signal for a unit of field.

    The look's constant is the log density's mean there, and its slope is that constant's.
    """
    position, near = point

    def expected(position: Any) -> tuple[Any, Any]:
        prior = coordinates.trace(position, {name: 0 * near.mean})[0][name]["fn"]
        conditional = Conditional(terms, prior.graph, near=near)
        unit = conditional.unit(position)[0]
        rest = jax.value_and_grad(lambda x: terms((position, x / unit)).rest)
        values, slopes = zip(*(rest(near.mean + near.sd * x) for x in NODES), strict=True)
        return normal_mean(values) - prior.log_normaliser, (
            conditional.at(position)[1],
            slopes,
            unit,
        )

    both = jax.value_and_grad(expected, has_aux=True)
    (constant, (gaussian, slopes, unit)), slope = both(position)
    weight, shift = pointwise_gaussians(slopes, near.mean, near.sd)
    # In a tail there is a slope and no curvature. This keeps its pull from reaching past the datum.
    tilt = shift - weight * near.mean
    reach = jnp.maximum(jnp.abs(datum - near.mean), jnp.abs(near.mean) / 2) + 2 * near.sd
    weight = jnp.maximum(weight, jnp.abs(tilt) / reach)
    mean, none = Reduced(gaussian, position.dtype).whole_mean(), jnp.zeros(())
    known = *gaussian, gaussian.graph.degree, mean, constant, slope, none, none + 1, False, True
    return Look._make(known), near._replace(weight=weight, shift=tilt + weight * near.mean), unit
