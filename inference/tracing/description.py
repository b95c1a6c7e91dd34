"""List a model's sites, with their shapes and priors."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import singledispatch
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ..errors import InputError
from ..priors import Priors
from ..restricted import Restricted
from ..settings import Settings
from .bound_model import BoundModel, Model, typical_sites
from .numpyro_internals import bare, unmasked
from .programs import examined, traced


class Row(NamedTuple):
    role: str
    shape: tuple[int, ...]
    distribution: str


class Description(Mapping[str, Row]):
    """A mapping from site names to rows, which prints as a table with their `samplers`."""

    def __init__(self, rows: dict[str, Row], samplers: dict[str, str]) -> None:
        self._rows, self.samplers = rows, samplers

    def __getitem__(self, name: str) -> Row:
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        table = [("site", "role", "shape", "sampler", "distribution")]
        for name, (role, shape, distribution) in self.items():
            table.append((name, role, str(shape), self.samplers.get(name, ""), distribution))
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in table)


@singledispatch
def samplers(data: Any, target: BoundModel) -> dict[str, str]:
    """How a fit would treat each site, where that is not NUTS. A model registers its own."""
    return {}


def describe(model: Model, data: Any = None, *, priors: Priors | None = None) -> Description:
    """The sites of `model(data)` in order, after `priors` are swapped in.

    A parameter that depends on other sites is shown as a function of them, `f(scale)`. A site's
    sampler is what a default fit would move a site by, or evaluate an observed one by.

    Example: `print(describe(boundary.model, boundary.prepare(image)))`
    """
    with Settings().precision():
        target, kinds = BoundModel(model, data, priors), {}

        def parameters(target: BoundModel, values: Any) -> dict[tuple[str, str], Any]:
            trace, found = target.trace(values), {}
            for name in target.names("latent", "observed"):
                kinds[name] = _kind_and_parameters(trace[name]["fn"])
                found |= {(name, key): jnp.asarray(x) for key, x in kinds[name][1].items()}
            return found | {(n, ""): trace[n]["value"] for n in target.names("deterministic")}

        def constants(target: BoundModel) -> dict[tuple[str, str], Any]:
            found = parameters(target, typical_sites(target))
            return {key: value for key, value in found.items() if not parents[key]}

        parents = examined(parameters, target, at=examined(typical_sites, target).shapes).parents
        known = traced(constants, target).evaluate()
        moved = {n: "none" if target.sites[n].discrete else "NUTS" for n in target.names("latent")}
        with suppress(InputError):  # a fit will say why it has no sampler
            moved |= samplers(data, target)

    def text(name: str, key: str) -> str:
        return (
            _number(known[name, key])
            if (name, key) in known
            else f"f({', '.join(parents[name, key])})"
        )

    rows = {}
    for name, site in target.sites.items():
        if name in kinds:
            kind, keys = kinds[name]
            shown = kind.format(", ".join(f"{key}={text(name, key)}" for key in keys)).removesuffix(
                "()"
            )
        elif name in target.fixed:
            shown = _number(target.fixed[name])
        else:
            shown = text(name, "") if site.role == "deterministic" else ""
        rows[name] = Row(site.role, site.shape, shown)
    return Description(rows, moved)


def prior_text(prior: Any) -> str:
    """A prior that the user gave, in words."""
    if not hasattr(prior, "log_prob"):
        return _number(prior)
    kind, parameters = _kind_and_parameters(prior)
    return kind.format(", ".join(f"{key}={_number(x)}" for key, x in parameters.items()))


def _kind_and_parameters(fn: Any) -> tuple[str, dict[str, Any]]:
    """A template such as `Normal({})`, and the numeric parameters that go into it."""
    fn = bare(unmasked(bare(fn))[0])
    if isinstance(fn, Restricted):
        kind, parameters = _kind_and_parameters(fn.base)
        return f"Restricted {kind}", parameters | {f"{fn.side}_than": fn.than}
    if type(fn) is dist.TransformedDistribution:
        kind, parameters = _kind_and_parameters(fn.base_dist)
        return f"Transformed {kind}", parameters
    fn = getattr(fn, "tfp_dist", fn)
    parameters = fn.get_args() if hasattr(fn, "get_args") else fn.parameters
    numeric = (float, int, np.ndarray, np.number, jax.Array)
    return f"{type(fn).__name__}({{}})", {
        key: value
        for key, value in parameters.items()
        if isinstance(value, numeric) and not isinstance(value, bool)
    }


def _number(value: Any) -> str:
    array = np.asarray(value)
    if array.size and (array == array.flat[0]).all():
        return f"{array.flat[0]:.4g}"
    return f"array{array.shape}"


def model_text(model: Any) -> str:
    """The source that holds the default priors: a program's whole file, or else the function."""
    module = inspect.getmodule(model)
    whole = "model" in getattr(module, "__all__", ()) or getattr(module, "__name__", "").endswith(
        "._edited"
    )
    try:
        return (
            Path(inspect.getfile(model)).read_text("utf-8") if whole else inspect.getsource(model)
        )
    except (OSError, TypeError, ValueError):
        return ""
