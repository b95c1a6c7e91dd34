"""Replicated responses, for every area or for some."""

from typing import Any

import numpy as np
import xarray as xr

from ...inference.errors import InputError
from ...inference.results import counted
from ...inference.settings import Settings
from ...inference.tracing import BoundModel, Model, fitted_model, fixed_sites, spaced_draws
from . import program
from .areas import make_areas
from .layout import origin_of, reach_of
from .preparation.ids import as_ids, find
from .sampler.replay import replicas

_DRAWS = 1000


def predict(
    result: xr.DataTree,
    new: Any = None,
    *,
    draws: int | None = None,
    seed: int = 0,
    model: Model | None = None,
) -> xr.DataTree:
    """Draw responses from the fitted model.

    Args:
        result: from `fit` or `load`.
        new: ids of the map's areas; by default all. Each is drawn for every period. To predict for
            an area without data, give it to `prepare` with a missing response.
        draws: for each chain; by default 1,000 in all.
        seed: for the draws.
        model: the edited model, if one was fitted; its code is not stored.

    Returns:
        `predictions`, with `y` of shape (chain, draw, area); NaN where an area's size is missing.
        Without `new`, also `posterior_predictive` and `observed_data` at the fitted areas.

    Example:
        >>> predict(result, ["37009"])["predictions/y"].quantile([0.05, 0.95])
    """
    origin, posterior = origin_of(result), result["posterior"].to_dataset()
    model = fitted_model(result, model, program.model)
    periods, areas = origin.grid
    wanted = origin.ids[:areas] if new is None else as_ids(np.ravel(np.array(new, object)), "new")
    rows = find(wanted, origin.ids[:areas], "new", "the fit")
    rows = np.add.outer(areas * np.arange(periods), rows).ravel()
    chosen = spaced_draws(result, draws, len(origin.ids), -(-_DRAWS // posterior.sizes["chain"]))

    data = make_areas(origin, reach_of(result), int(result["scene"].attrs["sticks"]))
    with Settings(seed=seed).precision():
        priors = {str(name): x.values for name, x in fixed_sites(result).items()}
        target = BoundModel(model, data, priors)
        sites = {str(name): x.values[:, chosen] for name, x in posterior.data_vars.items()}
        drawn = replicas(target, sites, seed).values()
    y = next((x for x in drawn if x.shape[2:] == origin.y.shape), None)
    if y is None:
        raise InputError("predict needs an observed site with one value for each area.")
    discrete = y.dtype.kind == "i"
    if not (origin.size > 0).all():
        y = np.where(origin.size > 0, y, origin.size)

    coords = {"chain": np.arange(len(y)), "draw": chosen, "area": origin.nodes.astype(str)}
    every = xr.Dataset({"y": (("chain", "draw", "area"), y)}, coords)
    groups = {"predictions": every.isel(area=rows)}
    if new is None:
        groups["posterior_predictive"] = every.isel(area=origin.observed)
        observed = xr.Dataset({"y": ("area", origin.y.astype(float))}, {"area": coords["area"]})
        groups["observed_data"] = observed.isel(area=origin.observed)
        groups |= counted({n: x for n, x in groups.items() if discrete and n != "predictions"})
    return xr.DataTree.from_dict(groups)
