"""The picture: the map or its graph, with the boundaries drawn on it."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...inference.results import draws_of
from ..style import gallery, halo, headline, is_prior, singly
from .areas import Origin
from .layout import origin_of
from .node_places import places
from .report import FITTED, jump_text
from .summary import summarize

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHADES = "YlGnBu"  # darker is higher, in grey too


def plot(
    result: xr.DataTree,
    *,
    ax: "Axes | None" = None,
    level: float = 0.95,
    jump: float | None = None,
    fdr: float = 0.05,
    threshold: float | None = None,
) -> "Axes":
    """Draw the fitted values with the listed boundaries, and return those axes.

    Without `ax`, a new figure also shows every edge's probability of a jump, over the effects that
    the covariates leave. The options are those of `summarize`. Without geometry the areas are
    dots, and a boundary is a stroke across its edge. A fit of the prior alone shows single draws
    of the effects and their clusters instead. With periods, a new figure has a map for each, on
    which a dot marks a change; `ax` gets the last.

    Example:
        >>> plot(result, jump=0.3).figure.savefig("map.pdf")
    """
    import matplotlib.pyplot as plt
    from matplotlib.colors import Normalize

    summary = summarize(result, level=level, jump=jump, fdr=fdr, threshold=threshold)
    canvas, second = _Canvas(origin_of(result)), None
    if is_prior(result):
        return _prior(ax, result, canvas)
    if "time" in summary.dims:
        if ax is None:
            return _periods(result, summary, canvas)
        summary = summary.isel(time=-1)
    if ax is None:
        wide = canvas.shape > 1.5
        size = (
            (9, 2 * 7.5 / min(canvas.shape, 4) + 1.8)
            if wide
            else (13, 1.8 + 5 / max(canvas.shape, 0.8))
        )
        _, (ax, second) = plt.subplots(
            *((2, 1) if wide else (1, 2)), figsize=size, layout="compressed"
        )
    assert ax is not None

    _fitted([ax], canvas, summary)
    title, style = _title(result, summary)
    ax.set_title(title, loc="left", fontsize=10, wrap=True, **style)
    if second is not None:
        effect, chance = summary["effect"].values, summary["p_jump"].values
        reach = max(np.abs(effect).max(), summary.attrs["jump"])
        canvas.areas(second, effect, cmap="Greys", norm=Normalize(-reach, 3 * reach))
        every = np.argsort(chance)
        style = {"cmap": "YlOrRd", "norm": Normalize(0, 1), "array": chance}
        lines = canvas.borders(second, every, linewidths=canvas.pen * (0.2 + 2.4 * chance), **style)
        canvas.scale(second, lines, "probability of a jump")
        second.set_title("Every edge, over the effects (darker is higher)", loc="left", fontsize=10)
    return ax


def _title(result: xr.DataTree, summary: xr.Dataset) -> tuple[str, dict[str, Any]]:
    listed, name = summary["boundary"].values, result["scene"].attrs["response"]
    name += f" in {summary['time'].item()}" if "time" in summary and listed.ndim == 1 else ""
    return headline(
        result,
        f"{name}: {listed.sum()} of {listed.size} edges have {jump_text(summary)}"
        f" (false discovery rate {summary.attrs['fdr'] * 100:g}%)",
    )


def _periods(result: xr.DataTree, summary: xr.Dataset, canvas: "_Canvas") -> "Axes":
    import matplotlib.pyplot as plt

    count, shape = summary.sizes["time"], float(np.clip(canvas.shape, 0.5, 3))
    columns = int(np.clip(np.ceil(np.sqrt(1.5 * count / shape)), 1, count))
    rows = -(-count // columns)
    size = 13, 0.7 + rows * (0.3 + min(11.5 / columns / shape, 5))
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for spare in axes.flat[count:]:
        spare.remove()
    canvas.pen *= min(2.5 / columns, 1)
    _fitted(axes := list(axes.flat[:count]), canvas, summary)
    changed = np.pad(summary["changed"].values, [(1, 0), (0, 0)])
    for ax, name, own in zip(axes, summary["time"].values, changed, strict=True):
        ax.scatter(
            *canvas.middles[own].T,
            s=30 * canvas.pen**2,
            c="#d55e00",
            edgecolors="white",
            linewidths=0.5 * canvas.pen,
            zorder=4,
        )
        ax.set_title(name.replace("$", r"\$"), loc="left", fontsize=10)
    title, style = _title(result, summary)
    title += "\nA dot marks an area that jumped since the period before, against the common trend"
    figure.suptitle(title, x=0.01, ha="left", fontsize=10, **style)
    return axes[0]


def _prior(ax: Any, result: xr.DataTree, canvas: "_Canvas") -> "Axes":
    from matplotlib.colors import CenteredNorm

    axes = gallery(result, ax, "the effects, with their clusters' borders", 1 / canvas.shape)
    each = (singly(draws_of(result, name, "plot"), len(axes)) for name in ("effect", "labels"))
    for own, effect, labels in zip(axes, *each, strict=True):
        effect = effect[: len(canvas.middles)]  # of the first period
        canvas.scale(own, canvas.areas(own, effect, cmap="RdBu_r", norm=CenteredNorm()), "effect")
        apart = np.ptp(labels[canvas.origin.borders], axis=1) > 0
        canvas.borders(own, apart, color="black", linewidths=1.4 * canvas.pen)
    return axes[0]


def _fitted(axes: list["Axes"], canvas: "_Canvas", summary: xr.Dataset) -> None:
    """On one scale, with the listed boundaries."""
    from matplotlib.colors import LogNorm, Normalize

    values, listed = (summary[x].values.reshape(len(axes), -1) for x in ("fitted", "boundary"))
    name, ticks = FITTED.get(summary.attrs["family"], "relative risk"), []
    if name != "relative risk":
        middle = canvas.origin.overall
        reach = max(np.abs(values - middle).max(), 1e-3 * abs(middle))
        norm = Normalize(middle - reach, middle + reach)
    else:
        logs = np.log(np.clip(values, 1e-100, 1e100))
        centre = 0 if logs.min() < 1 and logs.max() > -1 else np.median(logs)
        reach = 1.15 * max(np.abs(logs - centre).max(), 0.4)
        norm = LogNorm(np.exp(centre - reach), np.exp(centre + reach))
        ticks = [float(f"{x:.2g}") for x in np.exp(centre + reach * np.linspace(-0.85, 0.85, 5))]
    pen, drawn = {"linewidths": 2.2 * canvas.pen, "path_effects": halo(4 * canvas.pen)}, None
    for ax, own, which in zip(axes, values, listed, strict=True):
        drawn = canvas.areas(ax, own, cmap=_SHADES, norm=norm)
        canvas.borders(ax, which, color="black", **pen)
    bar = canvas.scale(axes if axes[1:] else axes[0], drawn, f"fitted {name}")
    if ticks:
        bar.set_ticks(ticks, labels=[f"{x:g}" for x in ticks])
        bar.minorticks_off()


def _middle(rings: list[np.ndarray]) -> np.ndarray:
    """Of the box around the widest ring."""
    ring = max(rings, key=lambda x: np.ptp(x, axis=0).prod())
    return (ring.min(0) + ring.max(0)) / 2


class _Canvas:
    """Polygons and their borders; or dots, and strokes across the edges between them."""

    def __init__(self, origin: Origin) -> None:
        shapes, count = origin.shapes and origin.shapes.in_one_piece(), origin.grid[1]
        self.origin = replace(origin, shapes=shapes)
        self._points = shapes.points if shapes else places(origin.borders, count)
        self.middles = (
            np.array([_middle(shapes.rings_of(k)) for k in range(count)])
            if shapes
            else self._points
        )
        degrees = shapes is not None and shapes.geographic
        self._aspect = 1 / np.cos(np.radians(np.median(self._points[:, 1]))) if degrees else 1.0
        width, height = np.ptp(self._points, axis=0) + (0 if shapes else 1)
        self.shape = float(width / (height * self._aspect))
        self.pen = float(np.clip(14 / np.sqrt(count), 0.3, 1))

    def areas(self, ax: "Axes", values: np.ndarray, **style: Any) -> Any:
        from matplotlib.collections import EllipseCollection, LineCollection, PathCollection
        from matplotlib.path import Path

        style |= {"array": values, "edgecolors": "0.55", "linewidths": 0.3 * self.pen}
        if shapes := self.origin.shapes:
            rings = (shapes.rings_of(area) for area in range(len(values)))
            paths = [Path.make_compound_path(*(Path(x, closed=True) for x in own)) for own in rings]
            drawn = PathCollection(paths, transform=ax.transData, **style)
        else:
            links = list(self._points[self.origin.borders])
            ax.add_collection(
                LineCollection(links, color="0.75", linewidth=0.6 * self.pen, zorder=0)
            )
            where = {"offsets": self._points, "offset_transform": ax.transData}
            drawn = EllipseCollection(0.6, 0.6, 0, units="xy", **where, **style)
        ax.add_collection(drawn, autolim=False)
        low, high = self._points.min(0), self._points.max(0)
        margin = 0.01 * (high - low).max() + (0 if shapes else 0.5)
        ax.set(
            xlim=(low[0] - margin, high[0] + margin + 0.06 * (high - low)[0]),
            ylim=(low[1] - margin, high[1] + margin),
        )
        ax.set_aspect(self._aspect)
        ax.set_axis_off()
        return drawn

    def borders(self, ax: "Axes", which: np.ndarray, **style: Any) -> Any:
        """`which` indexes the edges; arrays in `style` have an entry for every edge."""
        from matplotlib.collections import LineCollection

        chosen = np.arange(len(self.origin.borders))[which]
        pieces = [(edge, line) for edge in chosen for line in self._lines(edge)]
        owners = np.array([edge for edge, _ in pieces], int)
        style = {name: x[owners] if isinstance(x, np.ndarray) else x for name, x in style.items()}
        lines = LineCollection([line for _, line in pieces], capstyle="round", zorder=3, **style)
        return ax.add_collection(lines, autolim=False)

    def scale(self, ax: Any, drawn: Any, label: str) -> Any:
        if isinstance(ax, list):
            return ax[0].figure.colorbar(drawn, ax=ax, label=label, shrink=0.6, aspect=30, pad=0.01)
        return ax.figure.colorbar(drawn, cax=ax.inset_axes((0.965, 0.1, 0.02, 0.8)), label=label)

    def _lines(self, edge: int) -> list[np.ndarray]:
        if self.origin.shapes:
            return self.origin.shapes.lines_of(edge)
        a, b = self._points[self.origin.borders[edge]]
        across = (b - a)[::-1] * [1, -1] * 0.3 / max(np.linalg.norm(b - a), 1e-9)
        return [(a + b) / 2 + np.array([-across, across])]
