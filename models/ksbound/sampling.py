"""Fit the KSBound model."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from ...inference.arrays import Record
from ...inference.errors import InputError
from ...inference.fitting import Binding, check_data, fitting, whole_problem
from ...inference.priors import Priors
from ...inference.problems import Steps
from ...inference.results import Run, assemble
from ...inference.settings import Options, Settings, one_of
from ...inference.tracing import BoundModel, Model, prior_draws, within_memory
from . import program
from .areas import Areas
from .layout import scene_group
from .maths.potts import Ties, prior_differences
from .paper import paper_priors
from .sampler.district_moves import HELD, LEFT_OUT
from .sampler.district_problems import STORED, sample_districts, ties_of
from .sampler.edge_prior import edge_prior, truncation
from .sampler.left_out import RIVALS, left_out
from .sampler.problems import SAMPLERS, Request, sample_clusters
from .sampler.recognition import Roles, read
from .sampler.replay import densities, replicas, with_atoms
from .sampler.starts import default_jump, hints, regress

_OVERDISPERSED = 50.0
_CONDITIONAL = (
    "This model ties the areas together, so each log likelihood is that at the area's own effect. "
    "loo cannot compare it fairly with a fit in which that effect is integrated out."
)


class Outcome(NamedTuple):
    """`prior` is each edge's probability of two labels. `given` holds groups for ArviZ."""

    run: Run | None
    attributes: dict[str, Any]
    prior: Any = np.nan
    given: dict[str, Record] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@fitting
def fit(
    data: Areas,
    *,
    sampler: str = "auto",
    priors: Priors | str | None = None,
    model: Model | None = None,
    **options: Unpack[Options],
) -> Steps[xr.DataTree]:
    """Sample the clusters, and so the boundaries, with the regression's parameters.

    Args:
        data: from `prepare` or `simulate`.
        sampler: for a reach of 1, which it implies. "truncated" moves the model's own sites, and
            is corrected against its density. "untruncated" is a stand-in, which mixes better.
            "auto" takes it, except for an edited model on a small map with small counts.
        priors: distributions or numbers by site name, or "paper". `describe` lists the sites. The
            paper's, or any for the sticks and their `concentration`, imply a reach of 1.
        model: an edited copy of `model`, to fit instead.
        **options: `seed`, `chains`, `draws` and the others of `hedgerow.inference.sample`.

    Returns:
        A DataTree for ArviZ, `summarize`, `predict`, `plot` and `save`. Its `attrs` name the
        `sampler`, and give the `truncation_bound`.

    Example:
        >>> result = fit(data, priors={"concentration": dist.Gamma(2, 2)}, seed=0)
    """
    bind = Binding("ksbound", program, model, priors, paper_priors)
    named = isinstance(priors, Mapping) and set(priors) & {"concentration", "sticks", "knots"}
    if sampler != "auto" or bind.by_paper or named:
        data = replace(check_data(data, Areas, "ksbound"), reach=1)
    return bind.fit(partial(steps, sampler=one_of("sampler", sampler, SAMPLERS)), data, options)


def steps(data: Areas, bind: Binding, settings: Settings, sampler: str) -> Steps[xr.DataTree]:
    target = bind(check_data(data, Areas, "ksbound"))
    settings, ties = _within_memory(target, settings), ties_of(target)
    asked = {"trend": data.periods > 1, "smooth": data.modes.size}
    if lacking := [name for name, wanted in asked.items() if wanted and name not in target.sites]:
        raise InputError(
            f"These data ask for a site '{lacking[0]}', which this model lacks. Copy the functions "
            "`regression` and `trend` from the shipped program.py."
        )
    request = Request(target, data, settings, bind.edited)
    run, facts, prior, given, notes, warnings = yield from (
        _districts(request, ties) if ties else _sticks(request, sampler)
    )
    result = assemble(target, run, settings, _dims(target, data), given)
    _name_axes(result, data)
    result["scene"] = scene_group(data, prior, default_jump(data), "any" if ties else 1)
    result.attrs |= {"sampler": "none", "truncation_bound": np.nan, "corrected": "{}"} | facts
    stand_in = "untruncated" if result.attrs["sampler"] == "untruncated" else "none"
    notes = [*data.origin.notes, *notes]
    return bind.label(result, stand_in=stand_in, notes=notes, warnings=warnings)


def _districts(request: Request, ties: Ties) -> Steps[Outcome]:
    target, data, settings, _ = request
    prior = np.pad(np.tile(prior_differences(ties), data.periods), (0, len(data.y) - ties.areas))
    if settings.prior_only:
        return Outcome(None, {}, prior)
    run = yield from sample_districts(target, data, ties, settings)
    found = Outcome(run, {"sampler": "districts", "truncation_bound": 0.0}, prior)
    if not settings.log_likelihood:
        return found
    sites = dict(run.sites)
    apart = (
        dict.fromkeys(target.names("observed")[:1], sites.pop(LEFT_OUT))
        if LEFT_OUT in sites
        else {}
    )
    return _for_checks(request, found._replace(run=replace(run, sites=sites)), HELD, apart)


def _sticks(request: Request, sampler: str) -> Steps[Outcome]:
    target, data, settings, _ = request
    roles = read(target, data.graph)
    found = yield from _infer(request, roles, sampler)
    if roles:
        prior, doubts = edge_prior(target, roles, data)
        found = found._replace(prior=prior, warnings=(*doubts, *found.warnings))
    if (run := found.run) and roles:
        sites = with_atoms(run.sites) if roles.atoms in roles.spare else run.sites
        apart = left_out(target, roles, sites) if RIVALS in sites and not run.corrected else {}
        found = found._replace(
            run=replace(run, sites={n: x for n, x in sites.items() if n != RIVALS})
        )
        if settings.log_likelihood:
            clusters = roles.labels, roles.atoms, roles.knots, roles.sticks
            found = _for_checks(request, found, clusters, apart, roles.atoms in roles.spare)
    if run and not run.diagnosis.mixed:
        found = found._replace(warnings=(*found.warnings, *_advice(data)))
    return found


def _advice(data: Areas) -> list[str]:
    advice = (
        "The counts vary far more than chance allows. If each area has a rate of its own, chance "
        "agreements between neighbours make separate modes. Try clusters of any size, or the "
        "negative-binomial family."
    )
    pure = data.family in ("poisson", "binomial")
    return [advice] * (pure and regress(data).strength > _OVERDISPERSED)


def _within_memory(target: BoundModel, settings: Settings) -> Settings:
    if settings.prior_only and not settings.draws:  # every stick and atom is kept
        each = settings.chains * target.entries(target.names("latent", "deterministic"))
        return replace(settings, draws=int(np.clip(2 * STORED // each, 20, settings.each(1000))))
    return within_memory(target, settings, 1) if settings.draws else settings


def _infer(request: Request, roles: Roles | None, sampler: str) -> Steps[Outcome]:
    target, data, settings, _ = request
    if settings.prior_only:
        return Outcome(None, {})
    if roles is None:
        run = yield whole_problem(target, settings, hints(data))
        return Outcome(run, {"sampler": "nuts"})

    run, sampler, notes = yield from sample_clusters(request, roles, sampler)
    corrected = run.corrected
    facts = {"sampler": sampler, "truncation_bound": 0.0, "corrected": json.dumps(corrected)}
    shares = ", ".join(f"'{name}' in {100 * share:.2g}%" for name, share in corrected.items())
    if sampler == "untruncated":
        objection = (
            "Not converged: the untruncated sampler needs each area's likelihood to depend on its "
            "own atom alone, and in some sweeps it did not. Use sampler='truncated'."
        )
        if corrected:
            run = replace(run, diagnosis=replace(run.diagnosis, objection=objection))
        return Outcome(run, facts, notes=notes)
    facts["truncation_bound"], warnings = truncation(target, roles, data, run.sites)
    warning = (
        f"The model differs from what the fast moves assume: {shares} of sweeps. Those moves were "
        "corrected against the model's density, so the posterior is right, but may mix slowly."
    )
    warnings += [warning] * bool(corrected)
    return Outcome(run, facts, notes=notes, warnings=tuple(warnings))


def _for_checks(
    request: Request,
    outcome: Outcome,
    clusters: tuple[Any, ...],
    apart: Record,
    spare: bool = False,
) -> Outcome:
    """With the groups that ArviZ's checks read. The log likelihoods `apart` are integrated ones."""
    assert outcome.run is not None
    target, settings, sites = request.target, request.settings, outcome.run.sites
    upper = [name for name in target.names("latent") if name not in clusters]
    found = densities(target, sites, [*upper, *target.names("observed")])
    groups = {
        "log_prior": {name: found.pop(name) for name in upper},
        "log_likelihood": found | apart,
    }
    with suppress(InputError):  # an improper prior, or a factor, has no draws
        count = int(np.clip(STORED // (settings.chains * target.entries(clusters[:2])), 20, 500))
        drawn = prior_draws(target, settings.chains, count, settings.seed)
        drawn = with_atoms(drawn) if spare else drawn
        groups["prior"] = {
            name: drawn[name][..., *map(slice, sites[name].shape[2:])] for name in sites
        }
    groups["posterior_predictive"] = replicas(target, sites, settings.seed)
    return outcome._replace(
        given=groups, warnings=(*outcome.warnings, *[_CONDITIONAL] * (not apart))
    )


def _dims(target: BoundModel, data: Areas) -> dict[str, tuple[str, ...]]:
    dims = {name: ("area",) for name, site in target.sites.items() if site.shape == data.y.shape}
    if "slopes" in target.sites and target.sites["slopes"].shape == (len(data.origin.names),):
        dims["slopes"] = ("covariate",)
    if data.periods > 1 and target.sites["trend"].shape == (data.periods,):
        dims["trend"] = ("time",)
    return {name: axes for name, axes in dims.items() if not any(target.sites[name].plates)}


def _name_axes(result: xr.DataTree, data: Areas) -> None:
    """Where some areas have no response, the others' axis is `observed_area`."""
    ids = data.origin.nodes.astype(str)
    coords = {"time": list(data.origin.periods)}
    coords |= {"area": ids, "covariate": list(data.origin.names), "y_kept": ids[data.observed]}
    for name, group in result.children.items():
        own = {dim: x for dim, x in coords.items() if group.sizes.get(dim) == len(x)}
        renamed = {"y_kept": "observed_area"} if "y_kept" in own else {}
        result[name] = group.to_dataset().assign_coords(own).rename(renamed)
