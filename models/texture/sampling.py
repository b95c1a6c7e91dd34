"""Test for a patch, and sample where it lies."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr

from ...inference.fitting import Binding, check_data, fitting
from ...inference.priors import Priors
from ...inference.problems import Problem, Steps
from ...inference.results import assemble, messages
from ...inference.settings import Options, Settings
from ...inference.tracing import BoundModel, Model, within_memory
from . import program
from .detection.inspection import clear_correlation
from .frame import Frame
from .layout import images, region_draws, scene_group
from .maps import coverage, likeliest
from .paper import paper_priors
from .sampler import replay
from .sampler.patch_moves import REGION
from .sampler.problems import bound_model, infer
from .sampler.recognition import PREFIXES
from .sampler.search import overlap
from .scanning import tested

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
        `region`'s start and stop along each axis, and its group `scan` is what `scan` returns.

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
    """What `fit` would sample, for `stack` and `draw` of `hedgerow.inference`. It has no test.

    Example: `stack([problem(data) for data in datasets])`
    """
    bind = Binding("texture", program, model, priors, paper_priors)
    return bind.problem(infer, check_data(data, Frame, "texture", "problem"), dtype, kernel)


def steps(
    data: Frame, bind: Binding, settings: Settings, phi: Any, simulations: int | None
) -> Steps[xr.DataTree]:
    origin, target = check_data(data, Frame, "texture").origin, bound_model(data, bind)
    dims = {"image": origin.dims} | {f"{x}coefficients": ("neighbour",) for x in PREFIXES}
    if settings.prior_only:
        usual = np.clip(_PRIOR_ENTRIES // (settings.chains * data.image.size), 1, 1000)
        plain = replace(settings, draws=settings.draws or int(usual), log_likelihood=False)
        result, test, notes = assemble(target, None, plain, dims), None, []
        sites = {str(name): x.values for name, x in result["prior"].data_vars.items()}
        regions = replay.prior_regions(target, sites, settings.seed)
    else:
        settings = within_memory(target, settings, 1000)
        test = tested(data, phi, True, simulations, settings)
        run, notes = yield from infer(data, bind, settings)
        sites = dict(run.sites)
        regions = sites.pop(REGION)
        result = assemble(target, replace(run, sites=sites), settings, dims, given={})
        result["scan"] = test
    _add_given_regions(result, target, data, sites, regions, settings)
    result["scene"] = scene_group(data)
    doubts = [] if test is None else [*messages(test), *_doubts(data, regions, test)]
    return bind.label(result, notes=[*origin.notes, *notes], warnings=doubts, terms=origin.terms)


def _add_given_regions(
    result: xr.DataTree,
    target: BoundModel,
    data: Frame,
    sites: Any,
    regions: Any,
    settings: Settings,
) -> None:
    """The model sums the region out, so whatever depends on its draws is added here."""
    labels = [",".join(map(str, step)) for step in data.lattice.offsets]
    for name in {"posterior", "prior"} & set(result.children):
        group = result[name].to_dataset().assign({REGION: region_draws(regions)})
        named = group.sizes.get("neighbour") == len(labels)
        result[name] = group.assign_coords(neighbour=labels) if named else group
    result["observed_data"] = result["observed_data"].to_dataset().assign(images(data, data.image))
    if settings.prior_only or settings.log_likelihood:
        group = "prior_predictive" if settings.prior_only else "posterior_predictive"
        result[group] = images(data, replay.replicas(target, sites, regions, settings.seed))
    if settings.log_likelihood:
        terms = replay.log_densities(target, sites, regions)[:, :, data.lattice.modelled]
        pixels = {"pixel": np.flatnonzero(data.lattice.modelled)}
        result["log_likelihood"] = xr.Dataset(
            {"image": (("chain", "draw", "pixel"), terms)}, pixels
        )


def _doubts(data: Frame, regions: np.ndarray, test: xr.Dataset) -> list[str]:
    if test["p_value"] > 0.05:
        return []
    chances, found = coverage(regions, data.image.shape), []
    outside = np.where(chances < 0.05, data.origin.usable, np.nan)
    if not data.textured and (rest := clear_correlation(outside, max(data.origin.design.orders))):
        found.append(
            f"Outside the patch, neighbours still correlate at {rest:.2f}. There is more than one "
            "patch, or the background is not white: then the p-value only says so, and the "
            "background should be taken as textured."
        )
    window = np.stack([test["start"], test["stop"]], -1)
    if test["excess"] > 1 and not overlap(likeliest(regions, chances), window):
        found.append(
            "The test's strongest window lies away from the model's patch, so there may be two, or "
            "outliers may have drawn the model to them. Exclude one, and fit again."
        )
    return found
