"""Lay draws out as the DataTree that ArviZ reads."""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from . import predictive
from .chains import Record
from .convergence import Run
from .description import model_text, prior_text
from .errors import ConvergenceWarning, FitWarning, InputError
from .settings import Settings
from .storage import FORMAT_VERSION
from .target import Target

Dims = Mapping[str, Sequence[str]]
_SAMPLE_DIMS = ("chain", "draw")
_NO_EFFECT = ("progress", "checkpoint")


def assemble(
    target: Target,
    run: Run | None,
    settings: Settings,
    dims: Dims,
    given: Mapping[str, Record] | None = None,
) -> xr.DataTree:
    """The result of `run`, or of simulating the prior if there is none.

    `dims` names the axes of sites; the rest are named after their plates, or numbered. Attributes
    are numbers and strings only, since netCDF stores nothing else. A model that integrates
    something out has `given` its own `log_likelihood` and `posterior_predictive`, and perhaps
    its `log_prior`.
    """
    values, kept = predictive.observations(target)

    def dataset(arrays: Record, leading: Sequence[str] = _SAMPLE_DIMS) -> xr.Dataset:
        variables = {}
        for name, array in arrays.items():
            axes = _axes(target, name, dims, array.ndim - len(leading))
            if name in kept and not kept[name].all():  # ArviZ cannot skip masked observations
                array = array[(slice(None),) * len(leading) + (kept[name],)]
                axes = [f"{name}_kept", *axes[kept[name].ndim :]]
            variables[_plain(name)] = ([*leading, *map(_plain, axes)], array)
        found = xr.Dataset(variables)
        return found.assign_coords({dim: np.arange(size) for dim, size in found.sizes.items()})

    groups = {}
    if run is None:
        sites = predictive.prior_draws(
            target, settings.chains, settings.draws or 1000, settings.seed
        )
        # Under both names, so that every tool for posteriors also shows the prior.
        groups["posterior"] = groups["prior"] = dataset(sites)
        groups["prior_predictive"] = dataset(
            predictive.replicate(target, sites, settings.seed, None)
        )
    else:
        sites = run.sites
        groups["posterior"] = dataset(sites)
        groups["sample_stats"] = xr.Dataset(
            {name: (_SAMPLE_DIMS, rows) for name, rows in run.statistics.items()},
            {dim: groups["posterior"][dim] for dim in _SAMPLE_DIMS},
        )
    if settings.log_likelihood:
        if "log_prior" not in (given or {}):
            groups["log_prior"] = dataset(predictive.pointwise(target, sites, "latent"))
        if given is None:
            given = {"log_likelihood": predictive.pointwise(target, sites, "observed")}
            if run is not None:
                replicas = predictive.replicate(target, sites, settings.seed, run.method["draws"])
                given["posterior_predictive"] = replicas
        groups |= {name: dataset(arrays) for name, arrays in given.items()}
    groups["observed_data"] = dataset(values, ())
    groups["constant_data"] = dataset(target.fixed, ())

    result = xr.DataTree.from_dict({name: group for name, group in groups.items() if group})
    result.attrs = attributes(target, run, settings)
    return result


def attributes(target: Target | None, run: Run | None, settings: Settings) -> dict[str, Any]:
    chosen = {name: value for name, value in asdict(settings).items() if name not in _NO_EFFECT}
    packages = ("hedgerow", "jax", "numpyro", "blackjax")
    priors = target.priors if target else {}
    common = {
        "hedgerow_format": FORMAT_VERSION,
        "versions": json.dumps({package: metadata.version(package) for package in packages}),
        "settings": json.dumps(chosen | (run.method if run else {})),
        "priors": json.dumps({name: prior_text(prior) for name, prior in priors.items()}),
        "model_text": model_text(target.model) if target else "",
        "prior_only": int(run is None),
    }
    if run is None:  # independent draws have nothing to converge to
        count = float(settings.chains * (settings.draws or 1000))
        verdict = {"converged": 1, "max_rhat": 1.0, "min_ess": count, "divergences": 0}
        return common | verdict | {"warnings": "[]", "failures": "[]"}
    diagnosis = run.diagnosis
    return common | {
        "converged": int(diagnosis.converged),
        "max_rhat": diagnosis.max_rhat,
        "min_ess": diagnosis.min_ess,
        "divergences": diagnosis.divergences,
        "warnings": json.dumps(diagnosis.complaints()),
        "failures": json.dumps(diagnosis.failures()),
    }


def _axes(target: Target, name: str, dims: Dims, count: int) -> list[str]:
    site = target.sites[name]
    if len(dims.get(name, ())) == len(site.shape) >= count:
        return list(dims.get(name, ()))[:count]
    plates = [*site.plates, *[None] * count][:count]
    return [
        plate if plate and plate not in (*target.sites, *_SAMPLE_DIMS) else f"{name}_dim_{axis}"
        for axis, plate in enumerate(plates)
    ]


def _plain(name: str) -> str:
    """A DataTree reads the slashes of `handlers.scope` as paths."""
    return name.replace("/", ".")


def messages(result: xr.DataTree | xr.Dataset) -> list[str]:
    """The warnings stored with a result."""
    return json.loads(result.attrs.get("warnings", "[]"))


def noise_terms(result: xr.DataTree) -> dict[str, Any]:
    """The fields that name the noise's terms, if the model chooses any."""
    found = result.attrs.get("noise_terms")
    return {} if found is None else {"noise_terms": json.loads(found)}


def parameters(result: xr.DataTree) -> dict[str, dict[str, float]]:
    """Each scalar site's mean and sd; with several objects or frames, as `site[number]`."""
    found = {}
    for group in ("posterior", "constant_data"):
        for name, draws in result[group].data_vars.items() if group in result.children else ():
            if set(draws.dims) <= {"chain", "draw", "object", "frame"}:
                dim = "frame" if "frame" in draws.dims else "object"
                labels = draws[dim].values if dim in draws.dims else ()
                parts = {f"{name}[{k}]": draws.sel({dim: k}) for k in labels} or {name: draws}
                parts = {k: x for k, x in parts.items() if x.notnull().any()}
                found |= {
                    k: {"mean": float(x.mean()), "sd": float(x.std())} for k, x in parts.items()
                }
    return found


def joint_attributes(
    parts: Sequence[xr.DataTree], labels: Sequence[int], noun: str
) -> dict[str, Any]:
    """Of several fits: the worst diagnostics, all methods, and each text with whom it concerns."""

    def each(key: str) -> list[Any]:
        return [part.attrs[key] for part in parts]

    def subject(who: list[str]) -> str:
        if len(who) == len(labels):
            return f"All {noun}s: " * (len(labels) > 1)
        return f"{noun.capitalize()}{'s' * (len(who) > 1)} {', '.join(who)}: "

    def texts(key: str) -> str:
        concerns: dict[str, list[str]] = {}
        for label, own in zip(labels, each(key), strict=True):
            for text in json.loads(own):
                concerns.setdefault(text, []).append(str(label))
        return json.dumps([subject(who) + text for text, who in concerns.items()])

    def merged(key: str) -> Any:
        if key not in ("settings", "corrected", "noise_terms"):
            return _merged(each(key))
        own = [json.loads(text) for text in each(key)]
        if key == "noise_terms":  # with the first evidence for each
            return json.dumps({name: x for one in own[::-1] for name, x in one.items()})
        names = dict.fromkeys(name for one in own for name in one)
        found = {name: _merged([one[name] for one in own if name in one]) for name in names}
        return json.dumps(found | {name: own[0][name] for name in names if name == "seed"})

    texts_of = {key: texts(key) for key in ("warnings", "failures", "notes")}
    common = {key: parts[0].attrs[key] for key in ("priors", "model_text")}
    return (
        {str(key): merged(str(key)) for key in parts[0].attrs}
        | common
        | texts_of
        | {
            "converged": min(each("converged")),
            "max_rhat": max(each("max_rhat")),
            "min_ess": min(each("min_ess")),
            "divergences": sum(each("divergences")),
        }
    )


def _merged(values: list[Any]) -> Any:
    """The largest of numbers, or each of the names."""
    if all(isinstance(x, str) for x in values):
        return ", ".join(sorted(set(values)))
    return max((x for x in values if x is not None), default=None)


def announce(result: xr.DataTree | xr.Dataset) -> None:
    """Raise a result's warnings, pointing at the code that called our caller."""
    for message in messages(result):
        failed = message in json.loads(result.attrs.get("failures", "[]"))
        warnings.warn(message, ConvergenceWarning if failed else FitWarning, stacklevel=3)


def draws_of(result: xr.DataTree, name: str, needed_by: str) -> xr.DataArray:
    """A site's draws, or an error that names it."""
    if not isinstance(result, xr.DataTree) or "posterior" not in result.children:
        raise InputError(f"{needed_by} needs the DataTree that fit or load returns.")
    if name not in result["posterior"].data_vars:
        raise InputError(
            f"{needed_by} needs the site '{name}', which this fit lacks. An edited model must "
            f"keep it, as numpyro.deterministic('{name}', ...) if it is not sampled."
        )
    return result["posterior"].to_dataset()[name]
