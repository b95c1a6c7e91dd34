"""A model bound to its data and priors, with every array as a traced argument."""

import traceback
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers

from ..errors import InputError
from ..priors import Priors
from .numpyro_internals import bare, flatten, unmasked
from .programs import Skeleton, examined, is_array, once, split, traced
from .swapping import Swap, as_floats, check_names, check_support, support_report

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


@dataclass(eq=False)
class _Form:
    """What the data sets of one shape share within one call. It equals no other."""

    model: Model
    skeletons: tuple[Skeleton, Skeleton]
    concrete: bool
    sites: dict[str, Site] = field(default_factory=dict)


@jax.tree_util.register_pytree_node_class
class BoundModel:
    """`model(data)` with `priors` swapped in. Build and use it inside `Settings.precision`.

    Building it raises `InputError` if the model or a prior is unusable. It is a pytree, but its
    `priors` and the values of its `fixed` sites stay on the host.
    """

    def __init__(self, model: Model, data: Any, priors: Priors | None = None) -> None:
        if not callable(model):
            raise InputError(f"model must be a function, not {model!r}.")
        if isinstance(data, Mapping):
            data = {name: _numbers_as_array(value) for name, value in data.items()}
        self.priors, self._data = as_floats(priors), data
        try:
            try:
                self._bind(model, concrete=False)
            except _NEEDS_VALUES:  # The model calls NumPy on its data, or branches on them.
                self._bind(model, concrete=True)
        except InputError:
            raise
        except Exception as error:
            raise InputError(_explain(error)) from error
        self.fixed: dict[str, np.ndarray] = {}
        names = sorted({*self.priors, *self.names("fixed")})
        for name, report in traced(_supports, self, names).evaluate().items() if names else ():
            check_support(name, fixed := self.sites[name].role == "fixed", report)
            if fixed:
                value = self.priors.get(name, report["value"])
                self.fixed[name] = np.broadcast_to(value, self.sites[name].shape)

    def _bind(self, model: Model, concrete: bool) -> None:
        data, of_data = split(self._data, lambda x: not concrete and _is_traced(x))
        priors, of_priors = split(self.priors)
        self._arrays = data, priors

        def survey() -> _Form:
            self._form = _Form(model, (of_data, of_priors), concrete)
            self._form.sites = dict(examined(_sites, self, list(self.priors)).shapes)
            return self._form

        both = Skeleton((of_data.structure, of_priors.structure), of_data.rest + of_priors.rest)
        self._form = once((id(model), concrete), data + priors, both, survey)

    def tree_flatten(self) -> tuple[Any, _Form]:
        return self._arrays, self._form

    @classmethod
    def tree_unflatten(cls, form: _Form, arrays: Any) -> Self:
        found = cls.__new__(cls)
        found._form, found._arrays = form, tuple(arrays)
        return found

    @property
    def model(self) -> Model:
        return self._form.model

    @property
    def sites(self) -> dict[str, Site]:
        return self._form.sites

    def names(self, *roles: str) -> list[str]:
        return [name for name, site in self.sites.items() if site.role in roles]

    def entries(self, names: Iterable[str]) -> int:
        return sum(int(np.prod(self.sites[name].shape)) for name in names)

    def reads(self, leaf: Any) -> bool:
        """Whether this very array of the data can change the density of an observed site."""
        if not self._form.concrete:
            leaves = filter(_is_traced, flatten(self._data)[0])
            used = examined(_likelihood, self).used
            return any(use and x is leaf for x, use in zip(leaves, used, strict=False))
        # The data are not traced, so a change of the array has to tell.
        halved = jax.tree.map(lambda x: x / 2 if x is leaf else x, self._data)
        return bool(_likelihood(self) != _likelihood(BoundModel(self.model, halved, self.priors)))

    def trace(self, latent: Mapping[str, Any] | Callable[[Any], Any], *, key: Any = None) -> Trace:
        """Run the model. `latent` holds the latent sites' values, or gives one for a site.

        With a `key`, every other sampled site is drawn afresh, the observed ones included.
        """
        data, priors = map(Skeleton.filled, self._form.skeletons, self._arrays)

        def place(site: Any) -> Any:
            if site["type"] != "sample" or site["is_observed"]:
                return None
            return latent(site) if callable(latent) else latent.get(site["name"])

        model = handlers.substitute(Swap(self.model, priors), substitute_fn=place)
        if key is not None:
            model = handlers.uncondition(model)
        run = handlers.trace(handlers.seed(model, 0 if key is None else key)).get_trace
        with jax.ensure_compile_time_eval() if self._form.concrete else nullcontext():
            if isinstance(data, Mapping):
                return run(**data)
            return run() if data is None else run(data)


def _sites(target: BoundModel, priors: list[str]) -> list[tuple[str, Site]]:
    trace = target.trace(typical_value)
    check_names(priors, trace)
    _check_plates(trace)
    return [(name, _site(site)) for name, site in trace.items() if _role(site)]


def _supports(target: BoundModel, names: list[str]) -> dict[str, Any]:
    trace, fixed = target.trace(typical_value), target.names("fixed")
    values = {name: {"value": trace[name]["value"]} for name in fixed}
    return {name: support_report(trace[name]) | values.get(name, {}) for name in names}


def _likelihood(target: BoundModel) -> Any:
    trace = target.trace(typical_value)
    return sum(jnp.sum(log_terms(trace[name])) for name in target.names("observed"))


def log_terms(site: Any, terms: Any = None) -> Any:
    """A sample site's log density, or `terms` in its place, as it counts in the model's."""
    terms = site["fn"].log_prob(site["value"]) if terms is None else terms
    return terms if site["scale"] is None else site["scale"] * terms


def typical_sites(target: BoundModel) -> dict[str, Any]:
    return pick(target.trace(typical_value), target.names("latent"))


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
    """A single whole number may be a size, whether it is Python's or NumPy's."""
    return is_array(leaf) and not isinstance(leaf, np.integer | np.bool_)


def _explain(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    others = "site-packages", str(Path(__file__).parent), "contextlib"
    own = [f for f in frames if not any(x in f.filename for x in others)]
    where = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
    first_line = str(error).strip().partition("\n")[0]
    return f"The model failed{where}: {type(error).__name__}: {first_line}"
