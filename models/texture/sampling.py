"""Test for a patch, and sample where it lies."""

import json
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax
import numpy as np
import xarray as xr

from ...inference.fitting import Binding, check_data, fitting
from ...inference.priors import Priors
from ...inference.problems import Problem, Steps
from ...inference.results import assemble, messages
from ...inference.settings import Options, Settings
from ...inference.tracing import BoundModel, Model, within_memory
from . import program
from .finding.doubts import doubts_about
from .finding.patches import find
from .frame import Frame
from .layout import blob_group, combined, images, patches_group, region_draws, scene_group
from .maths.regions import sides
from .maths.windows import bounds
from .paper import paper_priors
from .sampler import replay
from .sampler.blob_moves import AREA, INSIDE, LABELS, masks_of
from .sampler.patch_moves import REGION
from .sampler.problems import bound_model, infer
from .sampler.recognition import PREFIXES
from .scanning import Tester

_PRIOR_ENTRIES = 5_000_000


@fitting
def fit(
    data: Frame,
    *,
    phi: Any = None,
    simulations: int | None = None,
    priors: Priors | str | None = None,
    model: Model | None = None,
    **options: Unpack[Options],
) -> Steps[xr.DataTree]:
    """Test whether there is a patch, and sample where it lies if there is one.

    Args:
        data: from `prepare` or `simulate`.
        phi, simulations: for the test, as in `scan`. It does not depend on the model or its priors.
        priors: distributions or numbers by site name, or "paper". `describe` lists the sites.
        model: an edited copy of `model`, to fit instead.
        **options: `seed`, `chains`, `draws` and the others of `hedgerow.inference.sample`.

    Returns:
        A DataTree for ArviZ, `summarize`, `predict`, `plot` and `save`. Its posterior has the
        patch's `area` and the `region` around it, as a start and stop along each axis; with several
        patches, by `object`. Its group `scan` is what `scan` returns.

    Example:
        >>> result = fit(data, priors={"background_noise": 1.0}, seed=0)
    """
    bind = Binding("texture", program, model, priors, paper_priors)
    return bind.fit(partial(steps, phi=phi, simulations=simulations), data, options)


def problem(
    data: Frame,
    *,
    priors: Priors | str | None = None,
    model: Model | None = None,
    dtype: Any = "float64",
    kernel: str | None = None,
) -> Problem:
    """What `fit` would sample, for `stack` and `draw` of `hedgerow.inference`. It has no test,
    and so its patch is one rectangle.

    Example: `stack([problem(data) for data in datasets])`
    """
    bind = Binding("texture", program, model, priors, paper_priors)
    return bind.problem(infer, check_data(data, Frame, "texture", "problem"), dtype, kernel)


def steps(
    data: Frame, bind: Binding, settings: Settings, phi: Any, simulations: int | None
) -> Steps[xr.DataTree]:
    origin, target = check_data(data, Frame, "texture").origin, bound_model(data, bind)
    if settings.prior_only:
        result = _prior(target, data, settings)
        result["scene"] = scene_group(data)
        return bind.label(result, notes=origin.notes, terms=origin.terms)
    settings = within_memory(target, settings, 1000)
    found = find(data, Tester(data, phi, True, simulations, settings))
    several = len(found.patches) > 1
    parts = yield [_patch(x.data, bind, settings, several) for x in found.patches]
    result = combined(parts, found.zones)
    result["patches"] = patches_group([(float(x.data.weight), *x[1:]) for x in found.patches])
    for number, part in enumerate(parts, 1):
        if "blob" in part.children:
            result[f"blob_{number}"] = part["blob"].to_dataset()
            del part["blob"]
    result["scan"], result["scene"] = found.test, scene_group(data, found.zones)
    notes = [*origin.notes, *json.loads(result.attrs["notes"])]
    doubts = [*messages(found.test), *doubts_about(result, data, found)]
    return bind.label(result, notes=notes, warnings=doubts, terms=origin.terms)


def _dims(data: Frame) -> dict[str, tuple[str, ...]]:
    return {"image": data.origin.dims} | {f"{x}coefficients": ("neighbour",) for x in PREFIXES}


def _prior(target: BoundModel, data: Frame, settings: Settings) -> xr.DataTree:
    usual = np.clip(_PRIOR_ENTRIES // (settings.chains * data.image.size), 1, 1000)
    plain = replace(settings, draws=settings.draws or int(usual), log_likelihood=False)
    result = assemble(target, None, plain, _dims(data))
    sites = {str(name): x.values for name, x in result["prior"].data_vars.items()}
    regions = places = replay.prior_regions(target, sites, settings.seed)
    if data.blobs is not None:
        masks = np.asarray(jax.vmap(jax.vmap(data.blobs.tidied_mask))(places))
        sites[AREA] = masks.reshape(*masks.shape[:2], -1).sum(-1)
        regions = np.array([[*map(bounds, chain)] for chain in masks])
    _add_given_regions(result, target, data, sites | {REGION: regions}, places, settings)
    return result


def _patch(data: Frame, bind: Binding, settings: Settings, several: bool) -> Steps[xr.DataTree]:
    run, cells, notes = yield from infer(data, bind, settings, several)
    target, sites = bound_model(data, bind), dict(run.sites)
    own = {name: x for name, x in sites.items() if name in target.sites}
    result = assemble(target, replace(run, sites=own), settings, _dims(data), given={})
    places = sites[REGION]
    if cells is not None:
        result["blob"] = blob_group(cells, sites[LABELS], run.moments[INSIDE].mean)
        places = masks_of(sites[LABELS], cells) if settings.log_likelihood else None
    _add_given_regions(result, target, data, sites, places, settings)
    return bind.label(result, notes=notes)


def _add_given_regions(
    result: xr.DataTree,
    target: BoundModel,
    data: Frame,
    sites: Any,
    places: Any,
    settings: Settings,
) -> None:
    """The model sums the region out, so whatever depends on its draws is added here."""
    labels = [",".join(map(str, step)) for step in data.lattice.offsets]
    area = ("chain", "draw"), sites.get(AREA, sides(sites[REGION]).prod(-1)).astype(np.int64)
    added = {REGION: region_draws(sites[REGION])} | ({} if AREA in target.sites else {AREA: area})
    for name in {"posterior", "prior"} & set(result.children):
        group = result[name].to_dataset().assign(added)
        named = group.sizes.get("neighbour") == len(labels)
        result[name] = group.assign_coords(neighbour=labels) if named else group
    result["observed_data"] = result["observed_data"].to_dataset().assign(images(data, data.image))
    if settings.prior_only or settings.log_likelihood:
        group = "prior_predictive" if settings.prior_only else "posterior_predictive"
        result[group] = images(data, replay.replicas(target, sites, places, settings.seed))
    if settings.log_likelihood:
        terms = replay.log_densities(target, sites, places)[:, :, data.lattice.modelled]
        pixels = {"pixel": np.flatnonzero(data.lattice.modelled)}
        result["log_likelihood"] = xr.Dataset(
            {"image": (("chain", "draw", "pixel"), terms)}, pixels
        )
