"""The picture of a sum: a panel for each term, and a check of the residuals."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import stats

from ....inference.results import parameters
from ...style import BAND, LINE, PALE, headline
from ..layout import Fitted
from ..maths.links import LINKS
from ..maths.sampled import Sampled, marginal
from .drawing import dots, label, plain
from .effects import Piece, intervals, peaks, pieces
from .predictors import Predictor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = (LINE, "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_MOST_POINTS, _MOST_PANELS, _MOST_NAMED = 3000, 22, 20


def term_panels(
    result: xr.DataTree, fit: Fitted, ax: "Axes | None", level: float, derivative: bool, peak: bool
) -> "Axes":
    import matplotlib.pyplot as plt

    curve, columns = fit.curve, fit.origin.predictors
    assert isinstance(curve, Sampled)
    shown = np.arange(0, len(curve.values), -(-len(curve.values) // _MOST_POINTS))
    places, mean = curve.basis.places[shown], curve.mean()
    parts = [
        mean.term(k, places, np.zeros(1, int), np.random.default_rng(0))[0][0]
        for k in range(len(curve.basis.terms))
    ]
    fitted, y = curve.level + np.sum(parts, 0), curve.values[shown]
    scale = f" ({curve.link})" * (curve.link != "identity")
    grouped: dict[Any, list[Piece]] = {}
    for piece in pieces(fit):
        alone = curve.basis.terms[piece.term].kind == "surface" and (piece.group, piece.other)
        grouped.setdefault((piece.term, piece.other is not None, alone), []).append(piece)
    drawings = []
    for (index, is_difference, _), own in grouped.items():
        term = curve.basis.terms[index]
        first, what = columns[term.columns[0]], "difference in" if is_difference else "effect on"
        name, groups = f"{what} {fit.origin.y_name}{scale}", columns[term.by or 0].levels
        if term.kind == "category":
            drawings.append(partial(_categories, own[0], first, name, level))
        elif term.kind == "surface":
            drawings.append(
                partial(_surface, own[0], term.columns, columns, groups, places, name, level, peak)
            )
        else:
            rest = None
            if curve.link == "identity" and not is_difference:
                rest = y - fitted + parts[index] + (0 if term.by is None else parts[-1])
            points = (
                places[:, term.columns[0]],
                rest,
                None if term.by is None else places[:, term.by],
            )
            lines = partial(_lines, term.columns[0], first, groups, level)
            drawings.append(
                partial(
                    lines,
                    own,
                    name,
                    None if is_difference else points,
                    peak and bool(term.bases) and not is_difference,
                )
            )
            if derivative and term.bases and not is_difference:
                slopes = [x._replace(values=x.slopes[0] / first.axis.length) for x in own]
                drawings.append(
                    partial(
                        lines, slopes, "slope" + " a day" * first.axis.is_time + scale, None, False
                    )
                )
    title = f"{fit.origin.y_name}: {fit.edf.mean():.3g} degrees of freedom"
    title += f", with {level * 100:g}% intervals and bands"
    title += f". The first {_MOST_PANELS} panels" * (len(drawings) > _MOST_PANELS)
    title, style = headline(result, title)
    if ax is not None:
        drawings[0](ax)
        ax.set_title(title, loc="left", fontsize=10, **style)
        return ax
    misses = _residuals(result, fit, curve, shown, fitted)
    drawings = [
        *drawings[:_MOST_PANELS],
        partial(_against, fitted, misses, f"fitted {fit.origin.y_name}{scale}"),
        partial(_quantiles, misses),
    ]
    across = 2 if len(drawings) == 4 else min(len(drawings), 3 + (len(drawings) > 9))
    down = math.ceil(len(drawings) / across)
    figure = plt.figure(figsize=(4.2 * across, 3.2 * down + 0.4), layout="constrained")
    figure.suptitle(title, fontsize=11, **style)
    for k, draw in enumerate(drawings, 1):
        draw(figure.add_subplot(down, across, k))
    return figure.axes[0]


def _named(piece: Piece, groups: tuple[str, ...]) -> str:
    return " − ".join(
        groups[k].replace("$", r"\$") for k in (piece.group, piece.other) if k is not None
    )


def _lines(
    column: int,
    own: Predictor,
    groups: tuple[str, ...],
    level: float,
    each: list[Piece],
    name: str,
    points: Any,
    peak: bool,
    ax: "Axes",
) -> None:
    """`points` are their places, their partial residuals if there are any, and their groups."""
    for k, piece in enumerate(each):
        x, found = plain(own.shown(piece.places[:, column])), intervals(piece.values, level)
        colour, alone = _COLOURS[k % len(_COLOURS)], len(each) == 1
        for prefix, fill, alpha in ("band_", PALE, 0.1), ("", BAND, 0.2):
            style: dict[str, Any] = {"color": fill} if alone else {"color": colour, "alpha": alpha}
            ax.fill_between(
                x, found[f"{prefix}lower"], found[f"{prefix}upper"], linewidth=0, **style
            )
        ax.plot(
            x, found["mean"], color=colour, linewidth=1.3, label=_named(piece, groups), zorder=3
        )
        if peak:
            top = peaks(piece, [(column, own)], level)
            ends = plain([top["peak_lower"], top["peak_upper"]])
            ax.plot(ends, [found["mean"].max()] * 2, "|-", color="black", linewidth=1.2, zorder=4)
    if points:
        x, size = plain(own.shown(points[0])), float(np.clip(90 / np.sqrt(len(points[0])), 1.5, 12))
        colours = (
            "0.25" if points[2] is None else np.take(_COLOURS, points[2].astype(int), mode="wrap")
        )
        if points[1] is None:
            ax.scatter(
                x,
                np.full(len(x), 0.02),
                20,
                colours,
                marker="|",
                linewidths=0.4,
                transform=ax.get_xaxis_transform(),
            )
        else:
            ax.scatter(x, points[1], size, colours, linewidths=0, alpha=0.6, zorder=2)
    ax.axhline(0, color="0.3", linewidth=0.6)
    label(ax, own.name, name)
    if each[0].group is not None and len(each) <= len(_COLOURS):
        ax.legend(
            ax.lines[: len(each) * (1 + peak) : 1 + peak],
            [_named(x, groups) for x in each],
            fontsize=8,
            framealpha=0.9,
        )


def _categories(piece: Piece, own: Predictor, name: str, level: float, ax: "Axes") -> None:
    found, x = marginal(piece.values, level), np.arange(len(own.levels))
    ax.vlines(x, found.lower, found.upper, color=BAND, linewidth=3)
    ax.plot(x, found.mean, "o", color=LINE, markersize=4)
    ax.axhline(0, color="0.3", linewidth=0.6)
    step, slanted = -(-len(x) // _MOST_NAMED), sum(map(len, own.levels)) > 30
    style: dict[str, Any] = {"rotation": 45, "ha": "right"} if slanted else {}
    ax.set_xticks(
        x[::step], [x[:20] for x in own.levels[::step]], parse_math=False, fontsize=8, **style
    )
    ax.set_xlim(-0.5, len(x) - 0.5)
    label(ax, own.name, name)


def _surface(
    piece: Piece,
    own: tuple[int, ...],
    columns: Any,
    groups: tuple[str, ...],
    places: np.ndarray,
    name: str,
    level: float,
    peak: bool,
    ax: "Axes",
) -> None:
    side, found = math.isqrt(len(piece.places)), marginal(piece.values, level)
    x, y = (plain(columns[k].shown(piece.places[:, k])).reshape(side, side) for k in own)
    mean, reach = found.mean.reshape(side, side), np.abs(found.mean).max()
    filled = ax.contourf(x, y, mean, 14, cmap="RdBu_r", vmin=-reach, vmax=reach)
    ax.clabel(
        ax.contour(
            x, y, found.sd.reshape(side, side), 4, colors="0.2", linewidths=0.5, linestyles="--"
        ),
        fontsize=6,
    )
    across, up = (plain(columns[k].shown(places[:800, k])) for k in own)
    ax.scatter(across, up, 3, "0.15", linewidths=0)
    if peak:
        top = peaks(piece, [(k, columns[k]) for k in own], level)
        ax.plot(
            plain(top["peak"]), plain(top["peak_2"]), "v", color="black", markerfacecolor="white"
        )
    ax.figure.colorbar(filled).set_label(name, parse_math=False)
    ax.set_title(f"{_named(piece, groups)} (dashed: sd)".strip(), loc="left", fontsize=9)
    label(ax, *(columns[k].name for k in own))


def _residuals(
    result: xr.DataTree, fit: Fitted, curve: Sampled, shown: np.ndarray, fitted: np.ndarray
) -> np.ndarray:
    """Dunn and Smyth's (1996): standard normal if the family is right. Of an edit, Pearson's."""
    y, size, mean = curve.values[shown], curve.size[shown], curve.response(fitted)
    family, own = (
        result["curve"].attrs["family"],
        {n: x["mean"] for n, x in parameters(result).items()},
    )
    if curve.link == "identity" or result.attrs["edited"]:
        z = (y - size * mean) * np.sqrt(
            curve.weights[shown] / (size * LINKS[curve.link].slope(mean))
        )
        if result.attrs["edited"]:
            return z / z.std()
        return (
            stats.norm.ppf(stats.t.cdf(z / own["noise"], own["tails"]))
            if "tails" in own
            else z / own["noise"]
        )
    r = own.get("dispersion")
    if family == "binomial":
        law: Any = stats.betabinom(size, r * mean, r * (1 - mean)) if r else stats.binom(size, mean)
    else:
        law = stats.nbinom(r, r / (r + size * mean)) if r else stats.poisson(size * mean)
    chance = law.cdf(y) - np.random.default_rng(0).random(len(y)) * law.pmf(y)
    return stats.norm.ppf(chance.clip(1e-12, 1 - 1e-12))


def _against(fitted: np.ndarray, misses: np.ndarray, name: str, ax: "Axes") -> None:
    ax.axhline(0, color=LINE, linewidth=1)
    dots(ax, fitted, misses)
    label(ax, name, "standardised residual")


def _quantiles(misses: np.ndarray, ax: "Axes") -> None:
    ranks = np.arange(1, len(misses) + 1)
    normal = stats.norm.ppf((ranks - 0.5) / len(ranks))
    ends = stats.norm.ppf(stats.beta.interval(0.95, ranks, ranks[::-1]))
    ax.fill_between(normal, *ends, color=PALE, linewidth=0)
    ax.plot(normal, normal, color=LINE, linewidth=1)
    ax.plot(normal, np.sort(misses), ".", color="0.15", markersize=3)
    label(ax, "normal quantile", "standardised residual")
