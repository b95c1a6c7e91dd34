"""How far an outline is from the true one."""

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ...inference.errors import InputError

__all__ = ["errors"]

_LINES = 2048


def errors(summary: xr.Dataset, truth: xr.Dataset) -> dict[str, float]:
    """Compare two closed outlines, each given by its `outline_row` and `outline_col`.

    They need not share a reference point. Lengths are in the units of `summary`'s spacing.

    Returns:
        `lebesgue`, the area that lies inside exactly one; `dice`, one minus the Dice coefficient;
        and `hausdorff`, the furthest that a point of either outline is from the other.

    Example:
        >>> data, truth = boundary.simulate("B2")
        >>> errors(boundary.summarize(boundary.fit(data)), truth)["lebesgue"]
    """
    spacing = summary.attrs.get("spacing", 1.0)
    first, second = (_corners(outline) * spacing for outline in (summary, truth))
    rows = np.concatenate([first[:, 0], second[:, 0]])
    height = np.ptp(rows) / _LINES
    lines = rows.min() + height * (np.arange(_LINES) + 0.5)
    a, b = _crossings(first, lines), _crossings(second, lines)
    # Along a line, every crossing of either outline switches "inside exactly one" on or off.
    differ, area_a, area_b = (height * _covered(x) for x in (np.hstack([a, b]), a, b))
    dense = _densified(first), _densified(second)
    furthest = max(np.max(KDTree(p).query(q)[0]) for p, q in (dense, dense[::-1]))
    return {"lebesgue": differ, "dice": differ / (area_a + area_b), "hausdorff": float(furthest)}


def _corners(outline: xr.Dataset) -> np.ndarray:
    corners = np.stack(
        [outline[name].values.squeeze() for name in ("outline_row", "outline_col")], -1
    )
    if corners.ndim != 2:
        raise InputError("errors compares one object at a time; choose it with .sel(object=...).")
    return corners


def _crossings(corners: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """The column at which each side crosses each line, or NaN."""
    (row, col), (next_row, next_col) = corners.T, np.roll(corners, -1, 0).T
    crosses = (row <= lines[:, None]) != (next_row <= lines[:, None])
    part = (lines[:, None] - row) / np.where(next_row == row, 1, next_row - row)
    return np.where(crosses, col + part * (next_col - col), np.nan)


def _covered(crossings: np.ndarray) -> float:
    return float(np.nansum(np.diff(np.sort(crossings, 1))[:, ::2]))


def _densified(corners: np.ndarray) -> np.ndarray:
    parts = np.linspace(0, 1, -(-16384 // len(corners)), endpoint=False)[:, None, None]
    return (corners + parts * (np.roll(corners, -1, 0) - corners)).reshape(-1, 2)
