"""Axes and points, for x of any kind."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plain(x: Any) -> np.ndarray:
    """Matplotlib has no axis for durations, so they are shown in days."""
    x = np.asarray(x)
    return x / np.timedelta64(1, "D") if x.dtype.kind == "m" else x


def label(ax: "Axes", x_name: str, y_name: str) -> None:
    from matplotlib import dates

    ax.set_xlabel(x_name, parse_math=False)
    ax.set_ylabel(y_name, parse_math=False)
    if isinstance(locator := ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def dots(ax: "Axes", x: np.ndarray, y: np.ndarray) -> None:
    size = float(np.clip(120 / np.sqrt(len(y)), 1, 16))
    crowded = len(y) > 2000  # the points then go behind the bands, which they would hide
    colour, layer = ("0.65", 0.5) if crowded else ("0.15", 1.5)
    ax.scatter(plain(x), y, s=size, color=colour, linewidths=0, zorder=layer, rasterized=crowded)
