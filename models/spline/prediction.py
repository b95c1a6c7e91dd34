"""Draws of the curve, its derivative and new observations, given the data."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...inference.errors import InputError
from ...inference.results import counted, draws_of
from ...inference.settings import Settings, whole_number
from ...inference.tracing import BoundModel, Model, fitted_model, fixed_sites, replicate
from . import program
from .additive.chain import Chain
from .layout import Fitted, fitted
from .maths.marginals import Marginal
from .maths.mixture import Picks
from .maths.sampled import Sampled, marginal
from .places import Targets, targets
from .points import Points

_MOST_VALUES = 10_000_000


def predict(
    result: xr.DataTree,
    new: Any = None,
    *,
    draws: int | None = None,
    seed: int = 0,
    model: Model | None = None,
) -> xr.DataTree:
    """Draw whole curves from the posterior, and observations about them.

    Their noise is drawn afresh, with the fitted size at each x and the fitted correlation.

    Args:
        result: from `fit` or `load`.
        new: x, inside or outside the data; by default the input's rows, those without a y too.
            With several predictors, a table or a mapping with a column for each.
        draws: for each chain; by default 1,000 in all, or fewer to stay within 250 MB.
        seed: for the draws.
        model: the edited model, if it has a `SmoothCurve`.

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
    curve, slope, y = np.full((3, chains * count, len(placed)), np.nan)
    curve[:, placed], slope[:, placed], picks = drawn_curves(fit, wanted, chains, count, rng)
    if isinstance(fit.curve, Sampled):
        model = fitted_model(result, model, program.model)
        y[:, placed] = _replayed(result, fit, wanted, model, picks[0], picks[1], settings.seed)
    else:
        (mixture, picks), errors = picks, np.zeros(curve.shape)
        with settings.precision():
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
        seen = fit.curve.values if isinstance(fit.curve, Sampled) else wanted.y[rows]
        groups["observed_data"] = xr.Dataset({"y": ("point", seen)}, {"point": rows})
        if isinstance(fit.curve, Sampled) and fit.curve.link != "identity":
            groups |= counted({name: x for name, x in groups.items() if name != "predictions"})
    return xr.DataTree.from_dict(groups)


def drawn_curves(
    fit: Fitted, wanted: Targets, chains: int, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, Any]:
    """Their values and slopes where there is a place, and what their noise is drawn from."""
    placed = ~np.isnan(wanted.place)
    if isinstance(curve := fit.curve, Sampled):
        each = len(curve.share) // chains
        picks = (each * np.arange(chains)[:, None] + np.arange(count) * each // count).ravel()
        own, steep = curve.draw(wanted.places[placed], picks, rng)
        unit = wanted.size[placed] if curve.link == "log" else 1.0
        return unit * curve.response(own), unit * curve.response_slope(own, steep), (picks, own)
    mixture, pool = curve.condensed(max(chains * count, 4000))
    chosen = rng.choice(len(pool.noise), chains * count, replace=False)
    picks = Picks(pool.component[chosen], pool.noise[chosen])
    with Settings().precision():
        return *mixture.draw(wanted.place[placed], picks, rng), (mixture, picks)


def prediction_interval(
    result: xr.DataTree, fit: Fitted, wanted: Targets, model: Model | None, level: float
) -> Marginal:
    """About a sampled curve. NaN if the model is not at hand, or needs a row's own columns."""
    curve = fit.curve
    assert isinstance(curve, Sampled)
    placed, found = ~np.isnan(wanted.place), np.full((4, len(wanted.x)), np.nan)
    if model or not result.attrs["edited"]:
        count = int(np.clip(_MOST_VALUES // placed.sum(), 50, 4000))
        picks = np.linspace(0, len(curve.share) - 1, count).astype(int)
        own = curve.draw(wanted.places[placed], picks, np.random.default_rng(3), False)[0]
        try:
            y = _replayed(result, fit, wanted, model or program.model, picks, own, 0)
        except InputError:
            return Marginal(*found)
        y = y / wanted.size[placed] if curve.link == "logit" else y
        found[:, placed] = marginal(y, level, "inverted_cdf")
    return Marginal(*found)


def _replayed(
    result: xr.DataTree,
    fit: Fitted,
    wanted: Targets,
    model: Model,
    picks: np.ndarray,
    curves: np.ndarray,
    seed: int,
) -> np.ndarray:
    """The model's own draws of y, given those draws of its sites and of the curve at the places."""
    assert isinstance(fit.curve, Sampled)
    told, rows = result["curve"].attrs, np.flatnonzero(~np.isnan(wanted.place))
    # New places are never as many as the points, so a column that the model holds cannot fit them.
    spare = int(wanted.y is None and len(rows) == len(fit.curve.values))
    padded = np.pad(rows, (0, spare), "edge")
    places, size, weights = (x[padded] for x in (wanted.places, wanted.size, wanted.new.weights))
    place, relative, y = places[:, 0], fit.relative_noise(places), np.ones(len(places))
    data = Points(
        y,
        weights * relative**2,
        fit.curve.design._replace(place=place, order=np.argsort(place), pace=None),
        np.float64(1),
        fit.curve.weights.sum(),
        "no rows" if wanted.y is None else rows,
        terms=tuple(json.loads(told["terms"])),
        relative_noise=relative,
        family=told["family"],
        count=y,
        size=size,
        trust=y,
        basis=replace(fit.curve.basis, places=places, pointwise=True),
        integrable="predictors" not in result["scene"].attrs,
        chain=fit.series and Chain.along(places, fit.series.columns, fit.series.spacing, 1e-6),
    )
    fixed = {str(name): x.values for name, x in fixed_sites(result).items()}
    with Settings().precision():
        try:
            target = BoundModel(model, data, fixed)
        except InputError as error:
            raise InputError(f"The model cannot be replayed at these x. {error}") from error
        drawn = {
            x: draws_of(result, x.replace("/", "."), "predict").values
            for x in target.names("latent")
        }
        drawn = {name: x.reshape(-1, *x.shape[2:])[None, picks] for name, x in drawn.items()}
        drawn[fit.curve.site] = np.pad(curves, [(0, 0), (0, spare)], "edge")[None]
        found = replicate(target, drawn, seed, len(picks))
    if [x.shape[2:] for x in found.values()] != [y.shape]:
        raise InputError("Predictions need a model that observes one value at each point.")
    return next(iter(found.values()))[0, :, : len(rows)].astype(float)
