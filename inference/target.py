"""A model bound to its data and priors, with every array as a traced argument."""

import traceback
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers

from .errors import InputError
from .priors import Priors, Swap, as_floats, check_names, check_support, support_report
from .tracing import Snapshot, dependencies

Model = Callable[..., Any]
Trace = dict[str, Any]

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclass(frozen=True)
class Site:
    """One named quantity. `role` is latent, observed, factor, deterministic or fixed."""

    role: str
    shape: tuple[int, ...]
    plates: tuple[str | None, ...]
    discrete: bool


class Target:
    """`model(data)` with `priors` swapped in. Build and use it inside `Settings.precision`.

    Building it runs the model once, and raises `InputError` if the model or a prior is unusable.
    """

    def __init__(self, model: Model, data: Any, priors: Priors | None = None) -> None:
        if not callable(model):
            raise InputError(f"model must be a function, not {model!r}.")
        self.model = model
        self.priors = as_floats(priors)
        if isinstance(data, Mapping):
            data = {name: _numbers_as_array(value) for name, value in data.items()}
        self.sites: dict[str, Site] = {}
        try:
            try:
                survey = self._bind(data, concrete=False)
            except _NEEDS_VALUES:  # The model calls NumPy on its data, or branches on them.
                survey = self._bind(data, concrete=True)
        except InputError:
            raise
        except Exception as error:
            raise InputError(_explain(error)) from error
        self.fixed: dict[str, np.ndarray] = {}
        if self.priors or self.names("fixed"):
            for name, report in Snapshot(survey, (), self.arguments).evaluate(()).items():
                fixed = self.sites[name].role == "fixed"
                check_support(name, fixed, report)
                if fixed:
                    self.fixed[name] = np.broadcast_to(
                        self.priors.get(name, report["value"]), self.sites[name].shape
                    )

    def _bind(self, data: Any, concrete: bool) -> Callable[[Any, Any], Any]:
        self._concrete = concrete
        self._leaves, self._structure = jax.tree.flatten((data, self.priors))
        first = len(jax.tree.leaves(data)) if concrete else 0
        self._traced = [i for i, x in enumerate(self._leaves) if i >= first and _is_traced(x)]
        self.arguments = [_in_precision(self._leaves[i]) for i in self._traced]

        def survey(_: Any, arguments: list[Any]) -> dict[str, Any]:
            trace = self.trace(arguments, typical_value)
            check_names(self.priors, trace)
            _check_plates(trace)
            self.sites = {name: _site(site) for name, site in trace.items() if _role(site)}
            held = {name: {"value": trace[name]["value"]} for name in self.names("fixed")}
            return {n: support_report(trace[n]) | held.get(n, {}) for n in {*self.priors, *held}}

        jax.eval_shape(survey, (), self.arguments)
        return survey

    def names(self, *roles: str) -> list[str]:
        return [name for name, site in self.sites.items() if site.role in roles]

    def reads(self, leaf: Any) -> bool:
        """Whether this very array of the data can change the density of an observed site."""
        own = {
            str(k): x for k, x in enumerate(self.arguments) if self._leaves[self._traced[k]] is leaf
        }
        if not own:  # the data are not traced, so a change of the array has to tell
            return self._concrete and self._heights(None) != self._heights(leaf)

        def heights(own: Any, arguments: list[Any]) -> dict[str, Any]:
            return {"": self._observed([own.get(str(k), x) for k, x in enumerate(arguments)])}

        return bool(dependencies(heights, own, self.arguments)[""])

    def _heights(self, changed: Any) -> float:
        leaves = self._leaves
        self._leaves = [x / 2 if x is changed else x for x in leaves]
        try:
            return float(self._observed(self.arguments))
        finally:
            self._leaves = leaves

    def _observed(self, arguments: list[Any]) -> Any:
        trace = self.trace(arguments, typical_value)
        sites = (trace[name] for name in self.names("observed"))
        return sum(
            jnp.sum(x["fn"].log_prob(x["value"]) * (1 if x["scale"] is None else x["scale"]))
            for x in sites
        )

    def trace(
        self,
        arguments: list[Any],
        latent: Mapping[str, Any] | Callable[[Any], Any],
        *,
        key: Any = None,
    ) -> Trace:
        """Run the model. `latent` holds the latent sites' values, or gives one for a site.

        With a `key`, every other sampled site is drawn afresh, the observed ones included.
        """
        leaves = list(self._leaves)
        for index, argument in zip(self._traced, arguments, strict=True):
            leaves[index] = argument
        data, priors = jax.tree.unflatten(self._structure, leaves)

        def place(site: Any) -> Any:
            if site["type"] != "sample" or site["is_observed"]:
                return None
            return latent(site) if callable(latent) else latent.get(site["name"])

        model = handlers.substitute(Swap(self.model, priors), substitute_fn=place)
        if key is not None:
            model = handlers.uncondition(model)
        run = handlers.trace(handlers.seed(model, 0 if key is None else key)).get_trace
        with jax.ensure_compile_time_eval() if self._concrete else nullcontext():
            if isinstance(data, Mapping):
                return run(**data)
            return run() if data is None else run(data)


def typical_value(site: Any) -> Any:
    """A central value of a site's prior, found without drawing: vague priors draw absurd values."""
    fn = site["fn"]
    shape = (*site["kwargs"].get("sample_shape", ()), *fn.shape())
    if fn.is_discrete:
        return jnp.broadcast_to(getattr(fn.support, "lower_bound", 0), shape).astype(int)
    place = dist.biject_to(fn.support)
    value = place(jnp.zeros(place.inverse_shape(shape)))
    for summary in ("loc", "mean"):
        try:
            value = _if_interior(place, jnp.broadcast_to(getattr(fn, summary), shape), value)
        except (AttributeError, NotImplementedError, TypeError, ValueError):
            continue
    return value


def hinted(hints: Mapping[str, Any]) -> Callable[[Any], Any]:
    """Choose a site's hint if that fits its shape and support, otherwise a typical value."""

    def choose(site: Any) -> Any:
        value, hint = typical_value(site), hints.get(site["name"])
        if hint is None or jnp.shape(hint) != jnp.shape(value) or site["fn"].is_discrete:
            return value
        return _if_interior(dist.biject_to(site["fn"].support), hint, value)

    return choose


def _if_interior(place: Any, wanted: Any, otherwise: Any) -> Any:
    """`wanted` if it lies strictly inside the range of the transform `place`."""
    wanted = jnp.asarray(wanted, float)
    inside = jnp.all(jnp.isfinite(place.inv(wanted))) & jnp.all(place.codomain(wanted))
    return jnp.where(inside, wanted, otherwise)


def unmasked(fn: Any) -> tuple[Any, Any]:
    """A distribution without its masks, and the entries that those masks keep."""
    kept = True
    while type(fn) is dist.MaskedDistribution:
        fn, kept = fn.base_dist, jnp.logical_and(kept, fn._mask)
    return fn, kept


def bare(fn: Any) -> Any:
    """A distribution without the wrappers that only change its shape."""
    while type(fn) in (dist.Independent, dist.ExpandedDistribution):
        fn = fn.base_dist
    return fn


def pick(trace: Trace, names: Iterable[str]) -> dict[str, Any]:
    return {name: jnp.asarray(trace[name]["value"]) for name in names}


def _check_plates(trace: Trace) -> None:
    for name, site in trace.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise InputError(
                f"The plate '{name}' is subsampled, so the sampler would see only part of the "
                "data, and be too sure of it. Remove subsample_size."
            )


def _role(site: Any) -> str | None:
    if site["type"] == "deterministic":
        return "fixed" if "fixed_at" in site else "deterministic"
    if site["type"] != "sample":
        return None
    if isinstance(bare(unmasked(site["fn"])[0]), dist.Unit):
        return "factor"
    return "observed" if site["is_observed"] else "latent"


def _site(site: Any) -> Site:
    role, shape = str(_role(site)), tuple(jnp.shape(site["value"]))
    event_dim = site["fn"].event_dim if site["type"] == "sample" else 0
    plates = {
        len(shape) - event_dim + frame.dim: (frame.name, frame.size)
        for frame in site.get("cond_indep_stack", ())
    }
    names = tuple(
        plates[axis][0] if axis in plates and plates[axis][1] == size else None
        for axis, size in enumerate(shape)
    )
    return Site(role, shape, names, role == "latent" and bool(site["fn"].is_discrete))


def _numbers_as_array(value: Any) -> Any:
    is_column = hasattr(value, "to_numpy") and not hasattr(value, "columns")
    is_list = isinstance(value, list) and all(isinstance(v, int | float) for v in value)
    return np.asarray(value) if is_column or is_list else value


def _is_traced(leaf: Any) -> bool:
    """Python's whole numbers and strings stay static: models use them as sizes and switches."""
    if isinstance(leaf, np.ndarray | jax.Array):
        return leaf.dtype.kind in "fiub"
    return isinstance(leaf, float | np.floating)


def _in_precision(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(jnp.result_type(float), copy=False) if array.dtype.kind == "f" else array


def _explain(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if "site-packages" not in f.filename and f.filename != __file__]
    where = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
    first_line = str(error).strip().partition("\n")[0]
    return f"The model failed{where}: {type(error).__name__}: {first_line}"
