"""A bound model's log density on one unconstrained vector."""

import math
from collections.abc import Collection, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import (
    AffineTransform,
    ComposeTransform,
    ExpTransform,
    IndependentTransform,
)

from ..arrays import aside, pytree, static
from ..errors import InputError
from .bound_model import BoundModel, Trace, hinted, log_terms, pick
from .hints import Hints
from .numpyro_internals import scan_step, unmasked
from .programs import Program, traced


@pytree
class Coordinates:
    """A model's continuous latent sites, but for those that are held, as one free vector.

    centre, spread: a start and its rough scale; `hinted` tells which entries the hints gave.
    """

    target: BoundModel
    anchors: dict[str, Any]
    stand_ins: dict[str, Any]
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = static()
    centre: np.ndarray = aside()
    spread: np.ndarray = aside()
    hinted: np.ndarray = aside()
    faults: dict[str, Any] = aside()

    @classmethod
    def of(cls, target: BoundModel, hints: Hints | None = None, held: Collection[str] = ()) -> Self:
        hints, latent = hints or Hints(), [x for x in target.names("latent") if x not in held]
        if not latent:
            raise InputError("The model has no latent site left to sample.")
        if discrete := [name for name in latent if target.sites[name].discrete]:
            raise InputError(
                f"No sampler for the discrete site {', '.join(map(repr, discrete))}. "
                "Sum it out in the model, or fix it with priors=."
            )

        def fitting(given: Mapping[str, Any]) -> dict[str, np.ndarray]:
            own = {name: np.asarray(given[name], float) for name in latent if name in given}
            return {name: x for name, x in own.items() if x.shape == target.sites[name].shape}

        values, stand_ins = fitting(hints.start), dict(hints.stand_ins)
        anchors = {n: a for n, a in hints.anchors.items() if fitting({n: a.precision})}
        parts = target, anchors, stand_ins
        position, spread, faults = traced(
            _start, *parts, latent, values, fitting(hints.spread)
        ).evaluate()
        shapes = tuple((name, x.shape) for name, x in zip(latent, position, strict=True))
        given = [np.full(shape, name in values) for name, shape in shapes]
        centre, spread, known = (
            np.concatenate([*map(np.ravel, each)]) for each in (position, spread, given)
        )
        return cls(
            *parts,
            shapes,
            centre,
            spread,
            known,
            {n: x for n, x in faults.items() if n not in held},
        )

    def trace(self, position: Any, held: Mapping[str, Any] | None = None) -> tuple[Trace, Any]:
        """The model's trace, and the log Jacobian. `held` gives other sites, or overrides one."""
        held, anchors = held or {}, self.anchors
        parts = {name: position[self.places(name)].reshape(shape) for name, shape in self.shapes}

        def place(site: Any) -> Any:  # inside the model, since a support may depend on other sites
            if site["name"] in held:
                return held[site["name"]]
            part, step = parts[site["name"]], scan_step(site)
            return _transform(site, anchors)(part if step is None else part[step])

        trace = self.target.trace(place)
        return trace, sum(_log_volume(trace[name], anchors, part) for name, part in parts.items())

    def position(self, trace: Trace) -> Any:
        """The inverse of `trace`."""
        free = (_transform(trace[n], self.anchors).inv(trace[n]["value"]) for n, _ in self.shapes)
        return jnp.concatenate([jnp.ravel(part) for part in free])

    def places(self, name: str) -> slice:
        """Where a site lies in the vector."""
        sizes = {site: math.prod(shape) for site, shape in self.shapes}
        start = sum(list(sizes.values())[: list(sizes).index(name)])
        return slice(start, start + sizes[name])

    def gradient(self) -> Program:
        """`position -> (log density, its gradient)`, with the stand-ins, if no site is held."""
        return traced(_gradient, self, at=self.centre)

    def report(self) -> Program:
        """`position -> (latent and deterministic sites, what the stand-ins watch)`."""
        return traced(_report, self, at=self.centre)

    def why_not_finite(self) -> str:
        for name, site in self.target.sites.items():
            broken, has_nan = self.faults.get(name, (False, False))
            if broken and site.role == "observed" and has_nan:
                return f"The data of site '{name}' contain NaN. Remove or mask those entries."
            if broken:
                hint = "its data lie in its support, and that " if site.role == "observed" else ""
                return (
                    f"The log density of site '{name}' is not finite at any start. "
                    f"Check that {hint}its parameters are valid."
                )
        return "The gradient of the model's log density is not finite at any start."


def _start(
    target: BoundModel, anchors: Any, stand_ins: Any, latent: list[str], values: Any, spreads: Any
) -> tuple[list[Any], list[Any], dict[str, Any]]:
    trace, position, spread = target.trace(hinted(values)), [], []
    for name in latent:
        value = trace[name]["value"]
        step = spreads.get(name, jnp.zeros_like(value)).astype(value.dtype)
        place, size = jax.jvp(_transform(trace[name], anchors).inv, (value,), (step,))
        position.append(place)
        spread.append(jnp.where(jnp.isfinite(size) & (size != 0), jnp.abs(size), 1.0))
    faults = {
        name: (~jnp.isfinite(term), name not in stand_ins and jnp.isnan(trace[name]["value"]).any())
        for name, term in _totals(trace, stand_ins).items()
    }
    return position, spread, faults


def _gradient(coordinates: Coordinates, position: Any) -> tuple[Any, Any]:
    def log_density(position: Any) -> Any:
        trace, volume = coordinates.trace(position)
        return volume + sum(_totals(trace, coordinates.stand_ins).values())

    return jax.value_and_grad(log_density)(position)


def _report(coordinates: Coordinates, position: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    trace, stand_ins = coordinates.trace(position)[0], coordinates.stand_ins
    watched = {name: x.watch(unmasked(trace[name]["fn"])[0]) for name, x in stand_ins.items()}
    return pick(trace, coordinates.target.names("latent", "deterministic")), watched


def _transform(site: Any, anchors: Mapping[str, Any]) -> Any:
    """A positive site may name a `unit` for the sampler to count it in, as `infer={"unit": x}`."""
    if site["name"] in anchors:
        return anchors[site["name"]].transform(site["fn"])
    transform, unit = dist.biject_to(site["fn"].support), site["infer"].get("unit")
    if unit is None or type(transform) is not ExpTransform:
        return transform
    return ComposeTransform([AffineTransform(jnp.log(unit), 1.0), transform])


def _log_volume(site: Any, anchors: Mapping[str, Any], part: Any) -> Any:
    transform = _transform(site, anchors)
    # TensorFlow Probability gives a constant Jacobian as a scalar, which this wrapper rejects.
    while isinstance(transform, IndependentTransform):
        transform = transform.base_transform
    return jnp.sum(transform.log_abs_det_jacobian(part, site["value"]))


def _totals(trace: Trace, stand_ins: Mapping[str, Any]) -> dict[str, Any]:
    own = {name: x.log_prob(unmasked(trace[name]["fn"])[0]) for name, x in stand_ins.items()}
    sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
    return {name: jnp.sum(log_terms(site, own.get(name))) for name, site in sites.items()}
