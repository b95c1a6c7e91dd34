"""Fit the KSBound model."""

import json
import math
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from ...inference.chains import Record
from ...inference.convergence import Run, converge
from ...inference.extending import sweep_until_converged
from ...inference.predictive import within_memory
from ...inference.priors import Priors
from ...inference.results import announce, assemble
from ...inference.settings import Options, Settings, one_of
from ...inference.target import Model, Target
from ..fitting import check_data, check_priors, label
from . import program
from .areas import Areas
from .layout import scene_group
from .paper import paper_priors
from .sampler.edge_prior import edge_prior, truncation
from .sampler.problems import LARGE, SAMPLERS, Request, choose
from .sampler.quantities import Judge
from .sampler.recognition import Roles, read
from .sampler.replay import densities, replicas
from .sampler.starts import default_jump, hints, regress

_STORED = 8_000_000  # entries that the draws should keep to; they may reach twice that
_FEWEST_KEPT, _MOST_KEPT = 500, 2500
_VAST, _KEPT_IF_VAST = 25_000, 150  # areas, beyond which fewer draws are kept, down to so many
_WARMUP, _OVERDISPERSED = 300, 50.0


class Outcome(NamedTuple):
    run: Run | None
    attributes: dict[str, Any]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def fit(
    data: Areas,
    *,
    sampler: str = "auto",
    priors: Priors | str | None = None,
    model: Model | None = None,
    **options: Unpack[Options],
) -> xr.DataTree:
    """Sample the clusters, and so the boundaries, with the regression's parameters.

    Args:
        data: from `prepare` or `simulate`.
        sampler: "truncated" moves the model's own sites, and is corrected against its density.
            "untruncated" is a stand-in without truncation, which mixes better. "auto" takes it
            where it can, except for an edited model on a small map with small counts.
        priors: distributions or numbers by site name, or "paper". `describe` lists the sites.
        model: an edited copy of `model`, to fit instead.
        **options: `seed`, `chains`, `draws` and the others of `hedgerow.inference.sample`.

    Returns:
        A DataTree for ArviZ, `summarize`, `predict`, `plot` and `save`. Its `attrs` name the
        `sampler`, and give the `truncation_bound`.

    Example:
        >>> result = fit(data, priors={"concentration": dist.Gamma(2, 2)}, seed=0)
    """
    settings = Settings(**options)
    check_data(data, Areas, "ksbound")
    one_of("sampler", sampler, SAMPLERS)
    check_priors(priors)
    if isinstance(priors, str):
        priors = paper_priors(data)
    with settings.precision():
        target = Target(model or program.model, data, priors)
        edited, roles = target.model is not program.model, read(target, data.graph)
        settings = _within_memory(target, settings)
        outcome = _infer(Request(target, data, hints(data), settings, edited), roles, sampler)
        prior, doubts = np.full(len(data.origin.edges), np.nan), []
        if roles:
            prior, doubts = edge_prior(target, roles, data)
        given = None
        if settings.log_likelihood and outcome.run and roles:
            given = _pointwise(target, roles, outcome.run.sites, settings.seed)
        result = assemble(target, outcome.run, settings, _dims(target, data), given)

    _name_axes(result, data)
    result["scene"] = scene_group(data, prior, default_jump(data))
    warnings = [*doubts, *outcome.warnings]
    if outcome.run and not outcome.run.diagnosis.mixed:
        warnings += _advice(data)
    result.attrs |= outcome.attributes
    stand_in = "untruncated" if outcome.attributes["sampler"] == "untruncated" else "none"
    notes = [*data.origin.notes, *outcome.notes]
    label(result, "ksbound", edited=edited, stand_in=stand_in, notes=notes, warnings=warnings)
    announce(result)
    return result


def _advice(data: Areas) -> list[str]:
    advice = (
        "The counts vary far more than chance allows. If each area has a rate of its own, chance "
        "agreements between neighbours make separate modes. Try the negative-binomial family, or "
        "the gaussian one on a log or logit scale."
    )
    pure = data.family in ("poisson", "binomial")
    return [advice] * (pure and regress(data).strength > _OVERDISPERSED)


def _entries(target: Target, names: Any) -> int:
    return sum(math.prod(target.sites[name].shape) for name in names)


def _within_memory(target: Target, settings: Settings) -> Settings:
    if settings.prior_only and not settings.draws:  # every stick and atom is kept
        each = settings.chains * _entries(target, target.names("latent", "deterministic"))
        return replace(settings, draws=int(np.clip(2 * _STORED // each, 20, 1000)))
    return within_memory(target, settings, 1) if settings.draws else settings


def _infer(request: Request, roles: Roles | None, sampler: str) -> Outcome:
    target, data, plan, settings, _ = request
    facts: dict[str, Any] = {"sampler": "none", "truncation_bound": np.nan, "corrected": "{}"}
    if settings.prior_only:
        return Outcome(None, facts)
    if roles is None:
        return Outcome(converge(target, plan, settings), facts | {"sampler": "nuts"})

    choice = choose(request, roles, sampler)
    room = _STORED // (settings.chains * _entries(target, choice.stored))
    fewest = np.clip(_FEWEST_KEPT * _VAST // data.graph.areas, _KEPT_IF_VAST, _FEWEST_KEPT)
    keep = int(np.clip(room, fewest, _MOST_KEPT))
    first = _MOST_KEPT if data.graph.areas <= LARGE else 1000
    by_index = roles.sticks, roles.knots, roles.atoms  # which means nothing
    judge = Judge(
        data.origin.edges, roles.labels, default_jump(data), target.names("latent"), by_index
    )

    def adapt(sites: Record, stride: int) -> bool:
        areas, overall = judge.slowness(sites)
        return bool(choice.lens and choice.lens.update(stride * areas, stride * overall))

    plan = replace(plan, warmup=_WARMUP, draws=first, keep=keep)
    run = sweep_until_converged(choice.chains, plan, settings, judge, choice.lens and adapt)
    corrected = choice.chains.corrected()
    facts |= {
        "sampler": choice.sampler,
        "truncation_bound": 0.0,
        "corrected": json.dumps(corrected),
    }
    shares = ", ".join(f"'{name}' in {100 * share:.2g}%" for name, share in corrected.items())
    if choice.sampler == "untruncated":
        objection = (
            "Not converged: the untruncated sampler needs each area's likelihood to depend on its "
            "own atom alone, and in some sweeps it did not. Use sampler='truncated'."
        )
        if corrected:
            run = replace(run, diagnosis=replace(run.diagnosis, objection=objection))
        return Outcome(run, facts, choice.notes)
    facts["truncation_bound"], warnings = truncation(target, roles, data, run.sites)
    warning = (
        f"The model differs from what the fast moves assume: {shares} of sweeps. Those moves were "
        "corrected against the model's density, so the posterior is right, but may mix slowly."
    )
    return Outcome(run, facts, choice.notes, (*warnings, *[warning] * bool(corrected)))


def _pointwise(target: Target, roles: Roles, sites: Record, seed: int) -> dict[str, Record]:
    clusters = roles.labels, roles.atoms, roles.knots, roles.sticks
    upper = [name for name in target.names("latent") if name not in clusters]
    found = densities(target, sites, [*upper, *target.names("observed")])
    return {
        "log_prior": {name: found.pop(name) for name in upper},
        "log_likelihood": found,
        "posterior_predictive": replicas(target, sites, seed),
    }


def _dims(target: Target, data: Areas) -> dict[str, tuple[str, ...]]:
    dims = {name: ("area",) for name, site in target.sites.items() if site.shape == data.y.shape}
    if "slopes" in target.sites and target.sites["slopes"].shape == (len(data.origin.names),):
        dims["slopes"] = ("covariate",)
    return {name: axes for name, axes in dims.items() if not any(target.sites[name].plates)}


def _name_axes(result: xr.DataTree, data: Areas) -> None:
    """Where some areas have no response, the others' axis is `observed_area`."""
    ids = data.origin.ids.astype(str)
    coords = {"area": ids, "covariate": list(data.origin.names), "y_kept": ids[data.observed]}
    for name, group in result.children.items():
        own = {dim: x for dim, x in coords.items() if group.sizes.get(dim) == len(x)}
        renamed = {"y_kept": "observed_area"} if "y_kept" in own else {}
        result[name] = group.to_dataset().assign_coords(own).rename(renamed)
