"""The answers: the curve with its bands, its derivative, and the place of its peak."""

from typing import Any

import numpy as np
import xarray as xr

from ...inference.arrays import scattered
from ...inference.errors import InputError
from ...inference.settings import Settings, probability
from ...inference.tracing import Model
from .additive.effects import by_term
from .layout import Fitted, fitted
from .maths.extremes import band_of, peak_of
from .maths.marginals import Marginal, Observations, marginals
from .maths.sampled import Sampled
from .places import targets
from .prediction import prediction_interval
from .preparation.axis import column

_VERDICT = ("converged", "max_rhat", "min_ess", "divergences")
_CURVES, _PICKS = 2000, 500  # curves drawn for a band or a peak; every fourth serves an interval


def summarize(
    result: xr.DataTree,
    *,
    level: float = 0.95,
    at: Any = None,
    grid: int | None = None,
    derivative: bool = False,
    peak: Any = False,
    model: Model | None = None,
) -> xr.Dataset:
    """Posterior means with credible intervals at `level`, in the units of x and y.

    Args:
        result: from `fit` or `load`.
        at: other x than the input's, inside or outside the data. With several predictors, a
            table or a mapping with a column for each.
        grid: or this many even x from the first to the last, for each group.
        derivative: add the slope, per unit of x, or per day for times.
        peak: True, or a (start, stop) in x, to add the place of the curve's maximum.
        model: the edited model, if it has a `SmoothCurve`. Without it a new y has no interval.

    Returns:
        By `row`, in the order given: `x`, `y` (for the input's rows), the curve's `mean` and `sd`,
        the pointwise interval `lower`, `upper`, the simultaneous band `band_lower`, `band_upper`,
        and a new y's interval `prediction_lower`, `prediction_upper`. The effective degrees of
        freedom `edf`. On request `derivative` and `derivative_sd`; `peak`, `peak_height`, and
        `peak_at_end`, the probability that it lies at an end. Each of `edf`, `derivative`, `peak`
        and `peak_height` has a `_lower` and an `_upper`. A count's curve includes its exposure, or
        elsewhere the median one. A binomial's is the probability, and its new y a proportion.

        With several predictors, x is the first. A grid and a peak hold the others at their median
        or first category, and `at_NAME` gives their values. There is also each `smooth_edf`, and
        each covariate's `effect` for a unit or category, with `_sd`, `_lower` and `_upper`.

    Example:
        >>> summarize(result, grid=200, peak=True)[["peak", "peak_lower", "peak_upper"]]
    """
    level, fit = probability("level", level), fitted(result)
    wanted = targets(fit, at, grid)
    tails = (1 - level) / 2, (1 + level) / 2
    edf = float(fit.edf @ fit.curve.share)
    placed = np.flatnonzero(~np.isnan(wanted.place))
    if several := len(fit.origin.predictors) > 1:  # the band then holds the fitted rows
        anchors = fit.curve.basis.places[scattered(len(fit.origin.rows), _CURVES)]  # pyright: ignore
        places, source = (
            np.vstack([wanted.places[placed], anchors]),
            np.append(placed, np.full(len(anchors), placed[0])),
        )
        is_anchor = np.arange(len(places)) >= len(placed)
    else:
        anchors = _anchors(fit, wanted.place[placed], edf)
        everywhere = np.append(wanted.place[placed], anchors)
        order = np.argsort(everywhere, kind="stable")
        ranked = placed[np.argsort(wanted.place[placed], kind="stable")]
        beside = np.minimum(np.searchsorted(wanted.place[ranked], anchors), len(ranked) - 1)
        source = np.append(placed, ranked[beside])[order]
        is_anchor, places = order >= len(placed), everywhere[order]
    rng = np.random.default_rng
    if isinstance(curve := fit.curve, Sampled):
        picks = np.linspace(0, len(curve.share) - 1, _CURVES).astype(int)
        found, response = curve.marginals(places, level, derivative), curve.response
        unit = wanted.size[source] if curve.link == "log" else 1.0
        found |= {x: Marginal(*(unit * y for y in found[x])) for x in found.keys() - {"curve"}}
        guess = prediction_interval(result, fit, wanted, model, level)
        guess, straight = Marginal(*(x[source] for x in guess)), found["curve"]
    else:
        new = Observations(*(x[..., source] for x in wanted.new))
        (curve, picks), few = curve.condensed(_CURVES), curve.condensed(_PICKS)[1]
        names, response, unit = ("value", "prediction", *["slope"] * derivative), np.asarray, 1.0
        with Settings().precision():
            found = marginals(curve, few, places, new, level, names)
        guess, straight = found["prediction"], found["value"]
    draw: Any = curve.draw
    with Settings().precision():
        band, totals = band_of(straight, is_anchor, draw(anchors, picks, rng(0))[0], level), {}
        if peak is not False and peak is not None:
            window = _anchors_between(*_window(fit, peak), edf)
            heights, slopes = draw(window, picks, rng(1))
            totals = peak_of(fit.origin.axis, window, heights, slopes, tails)
    usual = targets(fit, grid=2).size[0] if np.ndim(unit) else 1.0
    totals = {n: usual * response(x) if "height" in n else x for n, x in totals.items()}

    columns = found["value"]._asdict() | {name: unit * response(x) for name, x in band.items()}
    columns |= {"prediction_lower": guess.lower, "prediction_upper": guess.upper}
    if derivative:
        per_x = (x / fit.origin.axis.length for x in found["slope"])
        ends = "", "_sd", "_lower", "_upper"
        columns |= {f"derivative{end}": x for end, x in zip(ends, per_x, strict=True)}

    by_row = {"x": wanted.x} | ({} if wanted.y is None else {"y": wanted.y})
    for name, values in columns.items():
        by_row[name] = np.full(len(wanted.x), np.nan)
        by_row[name][source[~is_anchor]] = values[~is_anchor]
    low, high = np.quantile(fit.edf, tails, weights=fit.curve.share, method="inverted_cdf")
    totals = {"edf": edf, "edf_lower": low, "edf_upper": high} | totals
    summary = xr.Dataset({name: ("row", x) for name, x in by_row.items()} | totals)
    if several and wanted.y is None:
        for own, x in zip(fit.origin.predictors[1:], wanted.columns[1:], strict=True):
            summary[f"at_{own.name}"] = "row", own.shown(x) if own.levels else x
    if several:
        summary = summary.merge(by_term(result, fit, level))
    summary.attrs = {"level": level, "x_name": fit.origin.names[0], "y_name": fit.origin.names[1]}
    return summary.assign_attrs({name: result.attrs[name] for name in ("method", *_VERDICT)})


def _anchors_between(start: float, stop: float, edf: float) -> np.ndarray:
    """Places so close that a curve's extremes among them are its extremes."""
    return np.linspace(start, stop, int(np.clip(8 * edf * (stop - start), 200, 4000)))


def _anchors(fit: Fitted, wanted: np.ndarray, edf: float) -> np.ndarray:
    """Over the data's range, closer where the points are, and out to the wanted places."""
    design, even = fit.curve.design, _anchors_between(0, 1, edf)
    ranks = np.linspace(0, len(design.order) - 1, len(even) // 2).astype(int)
    beyond = [np.linspace(wanted.min(), 0, 20)] * bool(wanted.min() < 0)
    beyond += [np.linspace(1, wanted.max(), 20)] * bool(wanted.max() > 1)
    return np.sort(np.concatenate([even, design.place[design.order[ranks]], *beyond]))


def _window(fit: Fitted, peak: Any) -> tuple[float, float]:
    if isinstance(peak, bool | np.bool_):
        return 0.0, 1.0
    ends = fit.origin.axis.place(column("peak", peak, times=True), "peak")
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"peak must be True, or a start and a later stop in x, not {peak!r}.")
    return ends[0], ends[1]
