"""Fit the boundary model to one object or several."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from ...inference.errors import InputError
from ...inference.plan import Plan
from ...inference.predictive import within_memory
from ...inference.priors import Priors
from ...inference.results import announce, assemble, attributes, messages
from ...inference.settings import Options, Settings
from ...inference.target import Model, Target
from ..fitting import check_data, check_priors, label
from . import karhunen_loeve as kl
from . import program
from .layout import combine, of_object, site_dims, without_objects
from .paper import with_paper_priors
from .preparation.frame import Frame
from .region import NO_OBJECT, Region, Regions
from .sampler.checks import doubts, terms_of
from .sampler.problems import sample_object

# Neighbouring radii are nearly equal, so a spread of 64 speaks for all.
_PLAN = Plan(warmup=200, draws=1000, max_tree_depth=8, judged=64, keep=4000)
_JOINED_DRAWS = 500  # kept for each chain and object, when there are several objects


def fit(
    data: Region | Regions,
    *,
    priors: Priors | str | None = None,
    model: Model | None = None,
    **options: Unpack[Options],
) -> xr.DataTree:
    """Sample the posterior of each object's outline.

    Args:
        data: from `prepare` or `simulate`.
        priors: distributions or numbers by site name, or "paper". `describe` lists the sites.
        model: an edited copy of `model`, to fit instead.
        **options: `seed`, `chains`, `draws` and the others of `hedgerow.inference.sample`.

    Returns:
        A DataTree for ArviZ, `summarize`, `plot` and `save`. `posterior["radius"]` has the
        dimensions (chain, draw, angle), and `object` too if there are several or none.

    Example:
        >>> result = fit(prepare(image), priors={"roughness": 2.0}, seed=0)
    """
    settings = Settings(**options)
    if isinstance(data, Regions) and data.searched:
        return _nothing(*data.searched, settings)
    each = data if isinstance(data, tuple) and data else [data]
    regions = [check_data(region, Region, "boundary") for region in each]
    if len({id(region.origin.frame) for region in regions}) > 1:
        raise InputError("The objects of one fit must come from one call of boundary.prepare.")
    check_priors(priors)
    model = model or program.model

    result = _fit_all(regions, model, priors, settings)
    needed, share = _harmonics_needed(result, regions)
    if needed > regions[0].harmonics and regions[0].origin.harmonics_by == "variance":
        regions = [replace(region, harmonics=needed) for region in regions]
        result = _fit_all(regions, model, priors, settings)
        needed, share = _harmonics_needed(result, regions)
    if share < 0.98 and regions[0].origin.harmonics_by != "texture":
        shortfall = (
            f"The {2 * regions[0].harmonics + 1} features explain {share:.2%} of the outline's "
            "variance, and what they leave out is not in the band. Ask for more features."
        )
        result.attrs["warnings"] = json.dumps([*messages(result), shortfall])
    announce(result)
    return result


def _nothing(
    frame: Frame, notes: list[str], terms: dict[str, str], settings: Settings
) -> xr.DataTree:
    if settings.prior_only:
        raise InputError(NO_OBJECT)
    result = without_objects(frame, settings.chains)
    result.attrs = attributes(None, None, settings) | {"prior_only": 0, "min_ess": np.nan}
    label(result, "boundary", edited=False, notes=notes, terms=terms)
    return result


def _fit_all(
    regions: Sequence[Region], model: Model, priors: Any, settings: Settings
) -> xr.DataTree:
    fitted, parts = [], []
    for position, region in enumerate(regions):
        region, own_priors = (
            with_paper_priors(region) if isinstance(priors, str) else (region, priors)
        )
        plan, own = _PLAN, settings
        if len(regions) > 1:
            count = settings.draws or min(_JOINED_DRAWS, settings.max_draws)
            plan = replace(
                plan, draws=count, keep=count, label=f"object {position + 1} of {len(regions)}"
            )
            seed = np.random.default_rng([settings.seed, position]).integers(2**62)
            own = replace(settings, seed=int(seed)) if position else settings
        with settings.precision():
            parts.append(_fit_one(region, Target(model, region, own_priors), own, plan))
        fitted.append(region)
    return combine(fitted, parts)


def _fit_one(region: Region, target: Target, settings: Settings, plan: Plan) -> xr.DataTree:
    settings, terms = within_memory(target, settings, plan.draws), terms_of(target, region)
    if settings.prior_only:
        run, stand_in, notes, found = None, "none", [], []
    else:
        run, stand_in, notes = sample_object(target, region, settings, plan)
        found = doubts(target, region, terms, run.sites)
    part = assemble(target, run, settings, site_dims(region))
    edited, notes = target.model is not program.model, [*region.origin.notes, *notes]
    label(
        part, "boundary", edited=edited, stand_in=stand_in, notes=notes, warnings=found, terms=terms
    )
    return part


def _harmonics_needed(result: xr.DataTree, regions: Sequence[Region]) -> tuple[int, float]:
    """By the fitted scale and roughness; and the least share of variance that is explained now."""
    known = {
        name: array
        for group in ("posterior", "constant_data")
        if group in result.children
        for name, array in result[group].data_vars.items()
    }
    harmonics = regions[0].harmonics
    if not {"scale", "roughness", "radius", "coefficients"} <= set(known) or (
        known["coefficients"].shape[-1] != 2 * harmonics + 1
    ):
        return harmonics, 1.0
    needed, share = harmonics, 1.0
    for region in regions:
        own = {name: of_object(array, region.origin.label) for name, array in known.items()}
        scale, roughness = (float(own[name].median()) for name in ("scale", "roughness"))
        sd = float(own["radius"].std(("chain", "draw")).median())
        needed = max(needed, kl.enough_harmonics(scale, roughness, sd))
        share = min(share, float(kl.explained(roughness, harmonics)))
    return needed, share
