"""Draws of the curve, its derivative and new observations, given the data."""

from typing import Any

import numpy as np
import xarray as xr

from ...inference.settings import Settings, whole_number
from .layout import fitted
from .maths.mixture import Picks
from .places import targets

_MOST_VALUES = 10_000_000


def predict(
    result: xr.DataTree, new: Any = None, *, draws: int | None = None, seed: int = 0
) -> xr.DataTree:
    """Draw whole curves from the posterior, and observations about them.

    Their noise is drawn afresh, with the fitted size at each x and the fitted correlation.

    Args:
        result: from `fit` or `load`.
        new: x, inside or outside the data; by default the input's rows, those without a y too.
        draws: for each chain; by default 1,000 in all, or fewer to stay within 250 MB.
        seed: for the draws.

    Returns:
        `predictions`, with `curve`, `derivative` and `y` of shape (chain, draw, row). Without
        `new`, also `posterior_predictive` and `observed_data`, with `y` at the fitted points.

    Example:
        >>> predict(result, [0.25, 0.5])["predictions/curve"].std(("chain", "draw"))
    """
    fit, settings = fitted(result), Settings(seed=seed)
    wanted, chains = targets(fit, new, name="new"), result["posterior"].sizes["chain"]
    fitting = int(np.clip(_MOST_VALUES // (chains * len(wanted.x)), 1, 1000 // chains or 1))
    count = fitting if draws is None else whole_number("draws", draws, 1)
    rng, placed = np.random.default_rng([settings.seed, 3]), ~np.isnan(wanted.place)
    mixture, pool = fit.mixture.condensed(max(chains * count, 4000))
    chosen = rng.choice(len(pool.noise), chains * count, replace=False)
    picks = Picks(pool.component[chosen], pool.noise[chosen])

    curve, slope = np.full((2, chains * count, len(placed)), np.nan)
    errors = np.zeros(curve.shape)
    with settings.precision():
        curve[:, placed], slope[:, placed] = mixture.draw(wanted.place[placed], picks, rng)
        errors[:, placed] = mixture.errors(wanted.place[placed], picks.component, rng)
    weights, offset = (mixture.own(column, picks.component) for column in wanted.new)
    y = curve + offset + errors * picks.noise[:, None] / np.sqrt(weights)
    drawn = {"curve": curve, "derivative": slope / fit.origin.axis.length, "y": y}
    predictions = xr.Dataset(
        {n: (("chain", "draw", "row"), x.reshape(chains, count, -1)) for n, x in drawn.items()},
        {"chain": np.arange(chains), "draw": np.arange(count), "row": np.arange(len(placed))},
    ).assign_coords(x=("row", wanted.x))
    groups = {"predictions": predictions}
    if wanted.y is not None:
        rows = fit.origin.rows
        groups["posterior_predictive"] = predictions[["y"]].isel(row=rows).rename(row="point")
        groups["observed_data"] = xr.Dataset({"y": ("point", wanted.y[rows])}, {"point": rows})
    return xr.DataTree.from_dict(groups)
