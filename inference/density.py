"""A target's log density on one unconstrained vector."""

import math
from collections.abc import Collection, Mapping
from typing import Any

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

from .errors import InputError
from .plan import Anchor, Plan
from .target import Target, Trace, hinted, pick, unmasked
from .tracing import Snapshot


class Coordinates:
    """A target's continuous latent sites, but for those that are `held`, as one free vector.

    centre, spread: a start and its rough scale; `hinted` tells which entries the plan gave.
    arguments: what `trace` needs, to be passed through `jit`.
    """

    def __init__(self, target: Target, plan: Plan, held: Collection[str] = ()) -> None:
        self.target = target
        self._latent = [name for name in target.names("latent") if name not in held]
        if not self._latent:
            raise InputError("The model has no latent site left to sample.")
        if discrete := [name for name in self._latent if target.sites[name].discrete]:
            raise InputError(
                f"No sampler for the discrete site {', '.join(map(repr, discrete))}. "
                "Sum it out in the model, or fix it with priors=."
            )
        hints = self._fitting(plan.start), self._fitting(plan.spread)
        anchors = {n: a for n, a in plan.anchors.items() if self._fitting({n: a.precision})}
        self.arguments = jax.tree.map(_cast, (target.arguments, anchors, dict(plan.stand_ins)))

        start = Snapshot(self._start, hints, self.arguments).evaluate(hints)
        self._shapes = {name: start["position"][name].shape for name in self._latent}
        self.hinted = self._ravel({n: np.full(s, n in hints[0]) for n, s in self._shapes.items()})
        self.centre, self.spread = self._ravel(start["position"]), self._ravel(start["spread"])
        self._faults = {name: x for name, x in start["faults"].items() if name not in held}

    def _fitting(self, hints: Mapping[str, Any]) -> dict[str, np.ndarray]:
        sites = self.target.sites
        return {
            name: _cast(np.asarray(hint, float))
            for name, hint in hints.items()
            if name in self._latent and np.shape(hint) == sites[name].shape
        }

    def _ravel(self, parts: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([np.ravel(parts[name]) for name in self._latent])

    def _start(self, hints: Any, arguments: Any) -> dict[str, Any]:
        (values, spreads), (data, anchors, stand_ins) = hints, arguments
        trace = self.target.trace(data, hinted(values))
        position, spread = {}, {}
        for name in self._latent:
            value = trace[name]["value"]
            step = spreads.get(name, jnp.zeros_like(value)).astype(value.dtype)
            position[name], size = jax.jvp(_transform(trace[name], anchors).inv, (value,), (step,))
            size = jnp.abs(size)
            spread[name] = jnp.where(jnp.isfinite(size) & (size > 0), size, 1.0)
        faults = {
            name: (
                ~jnp.isfinite(term),
                name not in stand_ins and jnp.isnan(trace[name]["value"]).any(),
            )
            for name, term in _totals(trace, stand_ins).items()
        }
        return {"position": position, "spread": spread, "faults": faults}

    def trace(
        self, position: Any, arguments: Any, held: Mapping[str, Any] | None = None
    ) -> tuple[Trace, Any]:
        """The model's trace, and the log Jacobian. `held` gives other sites, or overrides one."""
        held = held or {}
        data, anchors, _ = arguments
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        parts = {
            name: part.reshape(shape)
            for (name, shape), part in zip(
                self._shapes.items(), jnp.split(position, ends[:-1]), strict=True
            )
        }

        def place(site: Any) -> Any:  # inside the model, since a support may depend on other sites
            if site["name"] in held:
                return held[site["name"]]
            part, step = parts[site["name"]], site["infer"].get("_scan_current_index")
            return _transform(site, anchors)(part if step is None else part[step])

        trace = self.target.trace(data, place)
        return trace, sum(_log_volume(trace[name], anchors, part) for name, part in parts.items())

    def position(self, trace: Trace) -> Any:
        """The inverse of `trace`."""
        free = (
            _transform(trace[n], self.arguments[1]).inv(trace[n]["value"]) for n in self._latent
        )
        return jnp.concatenate([jnp.ravel(part) for part in free])

    def places(self, name: str) -> slice:
        """Where a site lies in the vector."""
        sizes = {site: math.prod(shape) for site, shape in self._shapes.items()}
        start = sum(list(sizes.values())[: list(sizes).index(name)])
        return slice(start, start + sizes[name])

    def why_not_finite(self) -> str:
        for name, site in self.target.sites.items():
            broken, has_nan = self._faults.get(name, (False, False))
            if broken and site.role == "observed" and has_nan:
                return f"The data of site '{name}' contain NaN. Remove or mask those entries."
            if broken:
                hint = "its data lie in its support, and that " if site.role == "observed" else ""
                return (
                    f"The log density of site '{name}' is not finite at any start. "
                    f"Check that {hint}its parameters are valid."
                )
        return "The gradient of the model's log density is not finite at any start."


class Density(Coordinates):
    """The posterior of `target` as the sampler sees it: transformed, with the plan's stand-ins.

    gradient: `position -> (log density, its gradient)`.
    report: `position -> (latent and deterministic sites, what the stand-ins watch)`.
    """

    def __init__(self, target: Target, plan: Plan) -> None:
        super().__init__(target, plan)
        self.gradient = Snapshot(jax.value_and_grad(self._log_density), self.centre, self.arguments)
        self.report = Snapshot(self._report, self.centre, self.arguments)

    def _log_density(self, position: Any, arguments: Any) -> Any:
        trace, volume = self.trace(position, arguments)
        return volume + sum(_totals(trace, arguments[2]).values())

    def _report(self, position: Any, arguments: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        trace, _ = self.trace(position, arguments)
        watched = {n: s.watch(unmasked(trace[n]["fn"])[0]) for n, s in arguments[2].items()}
        return pick(trace, self.target.names("latent", "deterministic")), watched


def log_terms(site: Any) -> Any:
    """A sample site's log density, entry by entry, as it counts in the model's."""
    return _scaled(site, site["fn"].log_prob(site["value"]))


def _scaled(site: Any, terms: Any) -> Any:
    return terms if site["scale"] is None else site["scale"] * terms


def _transform(site: Any, anchors: Mapping[str, Anchor]) -> Any:
    """A positive site may name a `unit` for the sampler to count it in, as `infer={"unit": x}`."""
    if site["name"] in anchors:
        return anchors[site["name"]].transform(site["fn"])
    transform, unit = dist.biject_to(site["fn"].support), site["infer"].get("unit")
    if unit is None or type(transform) is not ExpTransform:
        return transform
    return ComposeTransform([AffineTransform(jnp.log(unit), 1.0), transform])


def _log_volume(site: Any, anchors: Mapping[str, Anchor], part: Any) -> Any:
    transform = _transform(site, anchors)
    # TensorFlow Probability gives a constant Jacobian as a scalar, which this wrapper rejects.
    while isinstance(transform, IndependentTransform):
        transform = transform.base_transform
    return jnp.sum(transform.log_abs_det_jacobian(part, site["value"]))


def _totals(trace: Trace, stand_ins: Mapping[str, Any]) -> dict[str, Any]:
    totals = {}
    for name, site in trace.items():
        if site["type"] == "sample":
            if name in stand_ins:
                terms = stand_ins[name].log_prob(unmasked(site["fn"])[0])
            else:
                terms = site["fn"].log_prob(site["value"])
            totals[name] = jnp.sum(_scaled(site, terms))
    return totals


def _cast(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
