"""Each term on its own: on a grid with its band, and as single numbers."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ....inference.errors import InputError
from ....inference.settings import probability, whole_number
from ..layout import Fitted, fitted
from ..maths.extremes import band_of, peak_of
from ..maths.sampled import Sampled, marginal
from .predictors import Predictor, term_name

_DRAWS, _SIDE = 2000, 40
_MOST_PAIRED = 4  # groups; more are each compared with the first alone
_ENDS = "", "_sd", "_lower", "_upper"


class Piece(NamedTuple):
    """Draws of a term on a grid: for one group, or less that of another. Slopes are by column."""

    term: int
    group: int | None
    other: int | None
    places: np.ndarray
    values: np.ndarray
    slopes: list[np.ndarray]


def terms(
    result: xr.DataTree,
    *,
    level: float = 0.95,
    grid: int | None = None,
    derivative: bool = False,
    peak: bool = False,
) -> pd.DataFrame:
    """Each term on a grid, on the link's scale, with its interval and its simultaneous band.

    A smooth or a covariate has a mean of zero over the fitted rows. A category is compared with the
    first. A group's smooth includes its difference in level, and so do the differences of groups.

    Args:
        result: from `fit` or `load`, with several predictors, a period or a sampled curve.
        grid: the points along a curve, by default 200 or more; and along a surface's side, 40.
        derivative: add the slope, for each unit or day. A surface has `derivative_2` as well.
        peak: add the place of each smooth's maximum. A surface has `peak_2` as well.

    Returns:
        The columns `term`, `group`, `minus` (the group that is subtracted), `x`, `x_2` (of a
        surface), `mean`, `sd`, `lower`, `upper`, `band_lower` and `band_upper`.

    Example: `terms(result).query("term == 'age' and minus == 'control'")`
    """
    fit, level, tables = fitted(result), probability("level", level), []
    for piece in pieces(fit, grid and whole_number("grid", grid, 2)):
        term, columns = _sampled(fit).basis.terms[piece.term], fit.origin.predictors
        groups = columns[term.by or 0].levels
        own: dict[str, Any] = {"term": term_name(term, columns)}
        own |= {
            n: None if k is None else groups[k]
            for n, k in (("group", piece.group), ("minus", piece.other))
        }
        own |= {"x": None, "x_2": None}
        for end, k in zip(("", "_2"), term.columns, strict=False):
            own[f"x{end}"] = pd.Series(columns[k].shown(piece.places[:, k]))
        own |= intervals(piece.values, level)
        for end, k, slope in zip(("", "_2"), term.columns, piece.slopes * derivative, strict=False):
            found = marginal(slope / columns[k].axis.length, level)
            own |= {f"derivative{end}{x}": y for x, y in zip(_ENDS, found, strict=True)}
        if peak and term.bases and piece.other is None:
            own |= peaks(piece, [(k, columns[k]) for k in term.columns], level)
        tables.append(pd.DataFrame(own))
    names = dict.fromkeys(name for table in tables for name in table)
    return pd.concat([x.dropna(axis=1, how="all") for x in tables], ignore_index=True).reindex(
        columns=[*names]
    )


def intervals(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    found = marginal(draws, level)
    return found._asdict() | band_of(found, np.ones(draws.shape[1], bool), draws, level)


def _sampled(fit: Fitted) -> Sampled:
    if not isinstance(fit.curve, Sampled):
        raise InputError("This fit has one curve and no terms. Use summarize with grid=.")
    return fit.curve


def pieces(fit: Fitted, grid: int | None = None) -> Iterator[Piece]:
    curve, rng = _sampled(fit), np.random.default_rng(0)
    picks = np.linspace(0, len(curve.share) - 1, min(_DRAWS, len(curve.share))).astype(int)
    for index, term in list(enumerate(curve.basis.terms))[1:]:
        count = grid or {"surface": _SIDE, "line": 50}.get(term.kind, max(200, 4 * term.width))
        along = np.arange(len(term.shapes)) if term.kind == "category" else np.linspace(0, 1, count)
        places = curve.usual(len(along) ** len(term.columns))
        places[:, term.columns] = [*itertools.product(along, repeat=len(term.columns))]
        sloped, each = term.columns * (term.kind != "category"), []
        for group in [None] if term.by is None else range(term.groups):
            own = places.copy()
            if group is not None:
                own[:, term.by] = group
            drawn = [curve.term(index, own, picks, rng, k) for k in sloped or [None]]
            values = drawn[0][0]
            if group is not None:  # the groups' levels are the last term
                values = values + curve.term(len(curve.basis.terms) - 1, own[:1], picks, rng)[0]
            each.append(
                Piece(index, group, None, own, values, [x[1] for x in drawn[: len(sloped)]])
            )
        yield from each
        pairs = [*itertools.combinations(each, 2)]
        for first, second in pairs if len(each) <= _MOST_PAIRED else pairs[: len(each) - 1]:
            slopes = [b - a for a, b in zip(first.slopes, second.slopes, strict=True)]
            yield second._replace(
                other=first.group, values=second.values - first.values, slopes=slopes
            )


def peaks(piece: Piece, columns: list[tuple[int, Predictor]], level: float) -> dict[str, Any]:
    """A cycle's interval is about its likeliest peak, so it may reach beyond the period."""
    tails, (k, own) = ((1 - level) / 2, (1 + level) / 2), columns[0]
    if len(columns) == 1:
        at, values, slopes = piece.places[:, k], piece.values, piece.slopes[0]
        if own.cyclic:
            steps = values.mean(0).argmax() + np.arange(len(at)) - len(at) // 2
            at, values, slopes = (
                steps / (len(at) - 1),
                *(x[:, steps % (len(at) - 1)] for x in (values, slopes)),
            )
        found = peak_of(own.axis, at, values, slopes, tails)
        return {name: found[name][()] for name in ("peak", "peak_lower", "peak_upper")}
    best = piece.places[piece.values.argmax(1)]
    return {
        f"peak{axis}{end}": own.axis.at(np.quantile(best[:, k], share))[()]
        for axis, (k, own) in zip(("", "_2"), columns, strict=True)
        for end, share in zip(("", "_lower", "_upper"), (0.5, *tails), strict=True)
    }


def by_term(result: xr.DataTree, fit: Fitted, level: float) -> xr.Dataset:
    """Each smooth's degrees of freedom, and each covariate's effect."""
    curve, columns, effects = _sampled(fit), fit.origin.predictors, {}
    for term, span in zip(curve.basis.terms, curve.basis.spans, strict=True):
        if term.kind in ("line", "category"):
            own = columns[term.columns[0]]
            names = [f"{own.name}[{x}]" for x in own.levels[1:]] or [own.name]
            effects |= dict(
                zip(names, curve.coefficients[:, span].T / own.axis.length, strict=True)
            )
    smooths = [term_name(curve.basis.terms[k], columns, group) for k, group in curve.basis.smooths]
    found = xr.Dataset(
        {"smooth_edf": ("smooth", result["curve"].to_dataset()["smooth_edf"].values.mean(0))},
        {"smooth": smooths},
    )
    if effects:
        each = marginal(np.transpose([*effects.values()]), level)
        found = found.assign(
            {f"effect{n}": ("covariate", x) for n, x in zip(_ENDS, each, strict=True)}
        )
        found = found.assign_coords(covariate=[*effects])
    return found
