"""What whole drawn curves tell: a simultaneous band, and the place of the maximum."""

from typing import Any

import numpy as np

from ..preparation.axis import Axis
from .marginals import Marginal


def band_of(
    value: Marginal, is_anchor: np.ndarray, curves: np.ndarray, level: float
) -> dict[str, Any]:
    """The pointwise intervals, stretched until they hold the whole curve in `level` of draws."""
    middle, half = (value.upper + value.lower) / 2, (value.upper - value.lower) / 2
    free = half[is_anchor] > 1e-9 * np.median(half[is_anchor])  # not at a pin
    stray = np.abs(curves - middle[is_anchor])[:, free] / half[is_anchor][free]
    stretch = max(np.quantile(stray.max(1), level), 1.0)
    return {"band_lower": middle - stretch * half, "band_upper": middle + stretch * half}


def peak_of(
    axis: Axis, at: np.ndarray, value: np.ndarray, slope: np.ndarray, tails: tuple[float, float]
) -> dict[str, Any]:
    """Each curve's maximum, where its slope crosses zero beside its highest place. Medians."""
    each, best = np.arange(len(value)), value.argmax(1)
    left = np.clip(best - (slope[each, best] < 0), 0, len(at) - 2)
    before, after = slope[each, left], slope[each, left + 1]
    crosses = (before > 0) & (after < 0)
    ahead = (at[1] - at[0]) * before / np.where(crosses, before - after, 1)
    place = np.where(crosses, at[left] + ahead, at[best])
    height = np.where(crosses, value[each, left] + before * ahead / 2, value[each, best])
    found: dict[str, Any] = {"peak_at_end": np.mean((place == at[0]) | (place == at[-1]))}
    for end, share in zip(("", "_lower", "_upper"), (0.5, *tails), strict=True):
        found[f"peak{end}"] = axis.at(np.quantile(place, share))
        found[f"peak_height{end}"] = np.quantile(height, share)
    return found
