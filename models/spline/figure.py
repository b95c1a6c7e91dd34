"""The picture: the curve and its bands, and the joint posterior of smoothness and noise."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from ...inference.arrays import scattered
from ...inference.tracing import Model
from ..style import BAND, LINE, PALE, headline, is_prior
from .additive.drawing import dots, label, plain
from .additive.panels import term_panels
from .layout import Fitted, fitted
from .maths.sampled import Sampled
from .places import targets
from .prediction import drawn_curves
from .report import METHOD_NAMES, peak_text
from .summary import summarize

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS, _SHARES = 20_000, (0.95, 0.5)


def plot(
    result: xr.DataTree,
    *,
    ax: "Axes | None" = None,
    level: float = 0.95,
    derivative: bool = False,
    peak: Any = False,
    model: Model | None = None,
) -> "Axes":
    """Draw the points, the curve and its bands, and return those axes.

    Without `ax`, a new figure also shows the residuals, or with `derivative` the slope, and the
    joint posterior of smoothness and noise. `peak` and `model` are as in `summarize`. A fit of the
    prior alone shows single curves instead. With several predictors there is a panel for each term,
    and two that check the residuals; an `ax` gets the first.

    Example:
        >>> plot(result, peak=True).figure.savefig("curve.pdf")
    """
    import matplotlib.pyplot as plt

    if is_prior(result):
        return _prior(ax or plt.subplots(figsize=(8, 4.5), layout="constrained")[1], result)
    fit, panels = fitted(result), {}
    if len(fit.origin.predictors) > 1:
        return term_panels(result, fit, ax, level, derivative, bool(peak))
    rows = targets(fit)
    at = np.linspace(
        min(np.nanmin(rows.place), 0),
        max(np.nanmax(rows.place), 1),
        int(np.clip(10 * fit.edf @ fit.curve.share, 400, 5000)),
    )
    x = fit.origin.axis.at(at)
    summary = summarize(result, level=level, at=x, derivative=derivative, peak=peak, model=model)
    if ax is None:
        layout: Any = [["curve", "joint"], ["below", "joint"]]
        ratios = {"width_ratios": [2.3, 1], "height_ratios": [2.6, 1]}
        _, panels = plt.subplot_mosaic(
            layout, figsize=(11, 5.4), layout="constrained", gridspec_kw=ratios
        )
        ax = panels["curve"]
    assert ax is not None
    assert rows.y is not None

    shown = fit.origin.rows[some := scattered(len(fit.origin.rows), _MOST_POINTS)]
    offset = rows.new.offset.mean(0) if fit.curve.varies else rows.new.offset
    y, (x_name, y_name) = (rows.y - offset)[shown], fit.origin.names
    if isinstance(curve := fit.curve, Sampled):
        usual = targets(fit, grid=2).size[0] if curve.link == "log" else 1.0
        y = (usual * curve.values / curve.size)[some]
        y_name += f" at an exposure of {usual:.3g}" * bool(
            curve.link == "log" and np.ptp(curve.size)
        )
        y_name += ", as a probability" * (curve.link == "logit")
        for side in ("prediction_lower", "prediction_upper"):  # these are from draws, and so rough
            summary[side] = "row", gaussian_filter(summary[side].values, 3, mode="nearest")
            summary[side] *= np.nan if curve.link == "logit" and curve.size.max() == 1 else 1
    if offset.any():
        y_name += ", less the model's offset"
    _curve(ax, summary)
    dots(ax, rows.x[shown], y)
    label(ax, x_name, y_name)
    ax.legend(fontsize=8, framealpha=0.9)
    if panels:
        below = panels["below"]
        below.sharex(ax)
        below.axhline(0, color="0.3", linewidth=0.8)
        if derivative:
            bounds = summary["derivative_lower"], summary["derivative_upper"]
            below.fill_between(plain(x), *bounds, color=BAND, alpha=0.6, linewidth=0)
            below.plot(plain(x), summary["derivative"], color=LINE, linewidth=1.2)
            label(below, x_name, "slope" + " a day" * fit.origin.axis.is_time)
        else:
            dots(below, rows.x[shown], y - np.interp(rows.place[shown], at, summary["mean"]))
            label(below, x_name, "residual")
        ax.set_xlabel("")
        ax.tick_params(labelbottom=False)
        _joint(panels["joint"], result, fit)

    if fit.origin.x.dtype.kind == "m" and 0.003 < fit.origin.axis.length < 2:
        _as_clock(ax)
    title = f"{float(summary['edf']):.3g} degrees of freedom, by {METHOD_NAMES[summary.method]}"
    title += f". Peak at {peak_text(summary)}" if "peak" in summary else ""
    title, style = headline(result, title)
    ax.set_title(title, loc="left", fontsize=10, **style)
    return ax


def _as_clock(ax: "Axes") -> None:
    """Matplotlib's dates are days too, so their hours and minutes serve for times of day."""
    from matplotlib import dates

    ax.xaxis.set_major_locator(dates.AutoDateLocator())
    ax.xaxis.set_major_formatter(dates.DateFormatter("%H:%M"))


def _curve(ax: "Axes", summary: xr.Dataset) -> None:
    x, percent = plain(summary["x"]), f"{summary.level * 100:g}%"
    ax.plot(x, summary["mean"], color=LINE, linewidth=1.3, label="posterior mean")
    for prefix, colour, layer, text in (
        ("", BAND, 1.1, "pointwise interval"),
        ("band_", PALE, 1.0, "simultaneous band"),
    ):
        bounds = summary[f"{prefix}lower"], summary[f"{prefix}upper"]
        style = {"color": colour, "linewidth": 0, "zorder": layer}
        ax.fill_between(x, *bounds, **style, label=f"{percent} {text}")
    for side, text in ("lower", f"{percent} prediction interval"), ("upper", None):
        if (line := summary[f"prediction_{side}"]).notnull().any():
            ax.plot(x, line, "--", color="0.4", linewidth=0.7, label=text)
    if "peak" in summary:
        middle, *ends = (plain(summary[f"peak{end}"]) for end in ("", "_lower", "_upper"))
        height = float(summary["peak_height"])
        ax.plot(ends, [height] * 2, "|-", color="black", linewidth=1.2)
        ax.plot(middle, height, "v", color="black", markerfacecolor="white", label="peak")


def _joint(ax: "Axes", result: xr.DataTree, fit: Fitted) -> None:
    """The paper's figure 7, on logarithmic axes."""
    from matplotlib import ticker

    if isinstance(mixture := fit.curve, Sampled):
        ax.hist(np.unique(fit.edf), 25, density=True, color=BAND)
        ax.set(xlabel="degrees of freedom", yticks=[])
        ax.set_title("Posterior of the curve's freedom", loc="left", fontsize=10)
        return
    smoothness, noise = mixture.penalty / (2 * mixture.noise**2), mixture.noise
    if "profile" in result.children:
        _likelihood(ax, result["profile"], mixture.design.contrasts)
        ax.plot(smoothness, noise, "o", color=LINE)
        title = "Likelihood: 50% and 95% regions"
    else:
        if result.attrs["method"] == "quadrature":
            sites = result["posterior"]
            if {"smoothness", "noise"} <= set(sites.data_vars):  # its cells are too sparse to bin
                smoothness, noise = (np.ravel(sites[name]) for name in ("smoothness", "noise"))
        share = mixture.share if len(noise) == len(mixture.share) else np.ones(len(noise))
        _density(ax, np.log(smoothness), np.log(noise), share)
        title = "Joint posterior: 50% and 95% regions"
    ax.set(xscale="log", yscale="log")
    label(ax, "smoothness λ", "noise σ")
    ax.set_title(title, loc="left", fontsize=10)
    for axis, (low, high) in (ax.xaxis, ax.get_xlim()), (ax.yaxis, ax.get_ylim()):
        if high < 40 * low:
            narrow = high < 4 * low
            axis.set_major_locator(
                ticker.MaxNLocator(3) if narrow else ticker.LogLocator(subs=(1, 2, 5))
            )
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:.6g}"))
            axis.set_minor_locator(ticker.NullLocator())
        axis.set_minor_formatter(ticker.NullFormatter())


def _density(ax: "Axes", across: np.ndarray, up: np.ndarray, share: np.ndarray) -> None:
    if min(np.ptp(across), np.ptp(up)) < 1e-9 or abs(np.corrcoef(across, up)[0, 1]) > 0.999:
        ax.plot(np.exp(across), np.exp(up), ".", color=BAND, markersize=2)  # one is fixed
        return
    ends = [
        np.quantile(x, [0.004, 0.996], weights=share, method="inverted_cdf") for x in (across, up)
    ]
    limits = [(low - 0.15 * (high - low), high + 0.15 * (high - low)) for low, high in ends]
    counts, *edges = np.histogram2d(across, up, 80, limits, weights=share)
    density = gaussian_filter(counts, 2.5)
    ranked = np.sort(density.ravel())[::-1]
    levels = ranked[np.searchsorted(np.cumsum(ranked), np.multiply(_SHARES, ranked.sum()))]
    middles = (np.exp((edge[1:] + edge[:-1]) / 2) for edge in edges)
    levels = [levels[0] * (1 - 1e-9), levels[1], 2 * ranked[0]]
    ax.contourf(*middles, density.T, levels, colors=[PALE, BAND])


def _likelihood(ax: "Axes", profile: Any, contrasts: int) -> None:
    penalty, log_det, misfit = (
        profile[n].values[:, None] for n in ("penalty", "log_det", "misfit")
    )
    noise = np.sqrt(misfit / contrasts) * np.exp(np.linspace(-3, 5, 81) / np.sqrt(2 * contrasts))
    height = -(log_det + misfit / noise**2) / 2 - contrasts * np.log(noise)
    height, smoothness = height - height.max(), penalty / (2 * noise**2)
    levels = [*np.log1p(-np.array(_SHARES)), 1.0]  # half of χ² with two degrees of freedom
    ax.contourf(smoothness, noise, height, levels, colors=[PALE, BAND])
    near = height > levels[0] - 2
    ax.set(xlim=np.quantile(smoothness[near], [0, 1]), ylim=np.quantile(noise[near], [0, 1]))


def _prior(ax: "Axes", result: xr.DataTree) -> "Axes":
    fit = fitted(result)
    rows, grid = targets(fit), targets(fit, grid=400)
    grid = grid._replace(columns=[grid.x[:400]], places=grid.places[:400], size=grid.size[:400])
    curves = drawn_curves(fit, grid, 1, min(12, len(fit.edf)), np.random.default_rng(0))[0]
    ax.plot(plain(grid.x), curves.T, linewidth=1)
    shown = fit.origin.rows[some := scattered(len(fit.origin.rows), _MOST_POINTS)]
    y = fit.origin.y[shown]
    if isinstance(curve := fit.curve, Sampled):
        y = (curve.values / curve.size)[some]
        y = y * (grid.size[0] if curve.link == "log" else 1)
    dots(ax, rows.x[shown], y)
    reach, (low, high) = 3 * np.ptp(y), ax.get_ylim()  # the priors' tails would flatten all else
    low = max(low, -0.05 * reach) if curves.min() >= 0 else low
    ax.set_ylim(max(low, y.mean() - reach), min(high, y.mean() + reach))
    label(ax, *fit.origin.names)
    ax.set_title(headline(result, "Single draws of the curve")[0], loc="left", fontsize=10)
    return ax
