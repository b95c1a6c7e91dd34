"""The places at which answers are wanted: the input's rows, given x, or an even grid."""

from typing import Any, NamedTuple

import numpy as np

from ...inference.errors import InputError
from ...inference.settings import whole_number
from .layout import Fitted
from .maths.marginals import Observations
from .maths.mixture import Mixture
from .maths.sampled import Sampled
from .preparation.axis import column, rows


class Targets(NamedTuple):
    """`place` is NaN where a row has no x. `y` is None unless these are the input's rows.

    size: each row's trials or exposure.
    """

    x: np.ndarray
    y: np.ndarray | None
    place: np.ndarray
    new: Observations
    size: np.ndarray


def targets(fit: Fitted, at: Any = None, grid: int | None = None, name: str = "at") -> Targets:
    """An observation without a weight or size of its own gets the mean weight and median size."""
    origin, mixture = fit.origin, fit.curve
    if at is not None and grid is not None:
        raise InputError("Give the places either as at or as grid, not both.")
    x = origin.x
    if grid is not None:
        x = origin.axis.at(np.linspace(0, 1, whole_number("grid", grid, 2)))
    elif at is not None:
        x = column(name, at, times=True)
        if not len(x):
            raise InputError(f"{name} is empty.")
    place = origin.axis.place(x, name)
    leading = mixture.weights.shape[:-1]
    weights = np.broadcast_to(mixture.weights.mean(-1, keepdims=True), (*leading, len(x))).copy()
    sizes = mixture.size if isinstance(mixture, Sampled) else np.ones(1)
    offset, size = np.zeros_like(weights), np.full(len(x), np.quantile(sizes, 0.5, method="lower"))
    if fit.profile:
        weights /= fit.profile.at(np.nan_to_num(place)) ** 2
    if at is not None or grid is not None:
        if np.isnan(place).any():
            raise InputError(f"Every place in {name} needs an x, but {rows(np.isnan(place))} none.")
        return Targets(x, None, place, Observations(weights, offset), size)

    relative = origin.weights / origin.weights[origin.rows].mean()
    weights *= np.where(relative > 0, relative, 1.0)
    weights[..., origin.rows], offset[..., origin.rows] = mixture.weights, mixture.offset
    y, size[origin.rows] = origin.y.copy(), sizes
    if (
        isinstance(mixture, Mixture) and not mixture.varies
    ):  # an edited model may observe a function of y
        y[origin.rows] = mixture.values
    return Targets(x, y, place, Observations(weights, offset), size)
