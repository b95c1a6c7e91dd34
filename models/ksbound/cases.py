"""Simulated maps with known boundaries."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import Delaunay, KDTree
from scipy.special import expit

from ...inference.errors import InputError
from ...inference.settings import one_of, whole_number
from ..scores import inside, known, mean, rmse
from .areas import FAMILIES, Areas
from .data import prepare
from .preparation.neighbours import tidy
from .summary import summarize

CASES = ("districts", "flat", "smooth")
SLOPE, _NOISE, _DISPERSION, _DISTRICT = 0.3, 0.2, 50.0, 25


def simulate(
    case: str,
    *,
    seed: int = 0,
    areas: int = 100,
    layout: str = "irregular",
    family: str = "poisson",
    size: float = 50.0,
    periods: int = 1,
    **options: Any,
) -> tuple[Areas, xr.Dataset]:
    """A map with one standard normal covariate `x` of slope 0.3, and the truth.

    Args:
        case: "districts" of about 25 areas, with effects of -0.8, 0 or 0.8; "flat"; or "smooth".
        areas: their number, rounded down to a square for a grid.
        layout: "irregular", the Delaunay neighbours of random points; or "grid", by the rook rule.
        family: as in `prepare`. Gaussian noise has a standard deviation of 0.2, and the negative
            binomial a dispersion of 50.
        size: the typical expected count; binomial areas have four times as many trials.
        periods: if several, they share a trend, and the low districts appear only half way.
        **options: `reach` and `smooth`, for `prepare`.

    Returns:
        The data, and a Dataset with `effect`, `fitted` and `place` by `area`, `boundary` (whether
        the two areas lie in districts of different effects) by `edge`, and `slope`. With
        periods, they are by `time` too, and `changed`, unlike most areas, is by `step` and `area`.

    Example:
        >>> data, truth = simulate("districts", seed=1, family="binomial")
    """
    one_of("case", case, CASES)
    one_of("family", family, FAMILIES)
    if not (isinstance(size, Real) and 0 < float(size) < 1e12):
        raise InputError(f"size must be a positive number, not {size!r}.")
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    count = whole_number("areas", areas, 9)
    grid = one_of("layout", layout, ("irregular", "grid")) == "grid"
    place, edges = _grid(count) if grid else _scattered(count, rng)
    effect = np.tile(_effect(case, place, rng), (whole_number("periods", periods, 1), 1))
    x, expected = rng.standard_normal(len(place)), size * rng.lognormal(0, 0.3, len(place))
    if case == "districts":
        effect[: periods // 2, effect[0] < 0] = 0
    trend = 0.3 * np.sin(np.arange(periods))[:, None]
    predictor, expected = (SLOPE * x + effect + trend).ravel(), np.tile(expected, periods)

    if family == "gaussian":
        fitted, sizes = predictor, {}
        y = fitted + _NOISE * rng.standard_normal(len(fitted))
    elif family == "binomial":
        fitted, sizes = expit(predictor), {"trials": np.ceil(4 * expected).astype(int)}
        y = rng.binomial(sizes["trials"], fitted)
    else:
        fitted, sizes = np.exp(predictor), {"expected": expected}
        extra = 1 if family == "poisson" else rng.gamma(_DISPERSION, 1 / _DISPERSION, len(fitted))
        y = rng.poisson(expected * fitted * extra)
    times, ids = np.divmod(np.arange(len(y)), len(place))
    table = pd.DataFrame({"id": ids, "time": times, "y": y, "x": x[ids], **sizes})
    options |= {name: name for name in (*sizes, *["time"] * (periods > 1))}
    data = prepare(table, response="y", edges=edges, covariates=["x"], family=family, **options)
    by_area = {"effect": effect, "fitted": fitted.reshape(effect.shape)}
    truth: dict[str, Any] = {name: (("time", "area"), x) for name, x in by_area.items()}
    truth["boundary"] = (
        ("time", "edge"),
        (np.ptp(effect[:, edges], axis=2) > 0) & (case == "districts"),
    )
    truth |= {"slope": SLOPE, "place": (("area", "axis"), place)}
    found = xr.Dataset(truth, {"area": data.origin.ids[: len(place)]})
    if periods == 1:
        return data, found.isel(time=0)
    changes = np.diff(effect, axis=0)
    usual = np.quantile(changes, 0.5, 1, keepdims=True, method="higher")
    return data, found.assign(changed=(("step", "area"), changes != usual))


def score(result: xr.DataTree, truth: Any, *, level: float = 0.95, **rule: Any) -> dict[str, float]:
    """How far a fit is from the `truth`: `fitted` by area, and `boundary` by edge.

    `rule` holds the `jump` and `fdr` of `summarize`.

    Returns:
        The fitted values' `rmse`, and the `coverage` of their intervals at `level`; the boundaries
        that are `true`, `listed`, and listed but `false`; their `sensitivity`, `specificity` and
        `f1`; and if the truth has a `slope` for each covariate, the `slope_coverage`.

    Example: `score(fit(data), truth)["f1"]`
    """
    found = summarize(result, level=level, **rule)
    fitted, listed = known(truth, "fitted", found["fitted"]), found["boundary"].values
    true = known(truth, "boundary", listed).astype(bool)
    scores = {"rmse": rmse(found["fitted"], fitted), "coverage": mean(inside(found, "", fitted))}
    scores |= {"true": true.sum(), "listed": listed.sum(), "false": np.sum(listed & ~true)}
    scores |= {"sensitivity": mean(listed[true]), "specificity": mean(~listed[~true])}
    scores["f1"] = 2 * listed[true].sum() / (listed.sum() + true.sum()) if true.any() else np.nan
    if "slope" in truth:
        slopes = found.drop_sel(coefficient="intercept", errors="ignore")
        slope = known(np.ravel(truth["slope"]), "slope", slopes["estimate"])
        scores["slope_coverage"] = mean(inside(slopes, "estimate_", slope))
    return {name: float(x) for name, x in scores.items()}


def _grid(count: int) -> tuple[np.ndarray, np.ndarray]:
    side = int(np.sqrt(count))
    index = np.arange(side**2).reshape(side, side)
    pairs = [np.column_stack([x[:-1].ravel(), x[1:].ravel()]) for x in (index, index.T)]
    return np.column_stack(np.divmod(index.ravel(), side)) + 0.5, tidy(np.vstack(pairs))


def _scattered(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Mirrored in the frame's sides, so that areas along it meet only those beside them."""
    side = np.sqrt(count)
    place = rng.uniform(0, side, (count, 2))
    mirrors = [np.where(axis, wall - place, place) for axis in np.eye(2) for wall in (0, 2 * side)]
    corners = Delaunay(np.vstack([place, *mirrors])).simplices
    pairs = np.column_stack([corners.ravel(), np.roll(corners, 1, 1).ravel()])
    return place, tidy(pairs[(pairs < count).all(1)])


def _effect(case: str, place: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if case == "flat":
        return np.zeros(len(place))
    if case == "smooth":
        waves = rng.normal(0, 0.3, (2, 50))
        return 0.5 * np.sqrt(2 / 50) * np.cos(place @ waves + rng.uniform(0, 2 * np.pi, 50)).sum(1)
    seats = rng.choice(place, max(len(place) // _DISTRICT, 2), replace=False)
    return 0.8 * (np.arange(len(seats)) % 3 - 1.0)[KDTree(seats).query(place)[1]]
