"""The places at which answers are wanted: the input's rows, given x, or an even grid."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...inference.errors import InputError
from ...inference.settings import whole_number
from .additive.predictors import Predictor, by_name, quoted
from .additive.terms import MARGIN
from .layout import Fitted
from .maths.marginals import Observations
from .maths.mixture import Mixture
from .maths.sampled import Sampled
from .preparation.axis import rows


class Targets(NamedTuple):
    """`place` is NaN where a row has no x. `y` is None unless these are the input's rows.

    size: each row's trials or exposure. columns: the predictors' values, and `places` their places.
    """

    columns: list[np.ndarray]
    y: np.ndarray | None
    places: np.ndarray
    new: Observations
    size: np.ndarray

    @property
    def x(self) -> np.ndarray:
        return self.columns[0]

    @property
    def place(self) -> np.ndarray:
        return self.places[:, 0]


def targets(fit: Fitted, at: Any = None, grid: int | None = None, name: str = "at") -> Targets:
    """An observation without a weight or size of its own gets the mean weight and median size."""
    origin, mixture = fit.origin, fit.curve
    if at is not None and grid is not None:
        raise InputError("Give the places either as at or as grid, not both.")
    columns = [x.values for x in origin.predictors]
    if grid is not None:
        columns = _grid(fit, whole_number("grid", grid, 2))
    elif at is not None:
        columns = read_columns(origin.predictors, at, name)
    places = np.column_stack(
        [own.place(x, name) for own, x in zip(origin.predictors, columns, strict=True)]
    )
    lost, x = np.isnan(places).any(1), columns[0]
    if at is not None and lost.any():
        what = "an x" if len(columns) == 1 else "a value in each column"
        raise InputError(f"Every place in {name} needs {what}, but {rows(lost)} none.")
    if isinstance(mixture, Sampled):
        own = [k for term in mixture.basis.terms if term.kind == "surface" for k in term.columns]
        if (far := (np.abs(places[:, own] - 0.5) > 0.5 + MARGIN).any(1)).any() and at is not None:
            raise InputError(
                f"A surface reaches a quarter of its range beyond the data, but in {name}, "
                f"{rows(far)} a place further out."
            )
        lost |= far
    places[lost] = np.nan
    leading = mixture.weights.shape[:-1]
    weights = np.broadcast_to(mixture.weights.mean(-1, keepdims=True), (*leading, len(x))).copy()
    sizes = mixture.size if isinstance(mixture, Sampled) else np.ones(1)
    offset, size = np.zeros_like(weights), np.full(len(x), np.quantile(sizes, 0.5, method="lower"))
    if fit.profile:
        weights /= fit.relative_noise(np.nan_to_num(places)) ** 2
    if at is not None or grid is not None:
        return Targets(columns, None, places, Observations(weights, offset), size)

    relative = origin.weights / origin.weights[origin.rows].mean()
    weights *= np.where(relative > 0, relative, 1.0)
    weights[..., origin.rows], offset[..., origin.rows] = mixture.weights, mixture.offset
    y, size[origin.rows] = origin.y.copy(), sizes
    if (
        isinstance(mixture, Mixture) and not mixture.varies
    ):  # an edited model may observe a function of y
        y[origin.rows] = mixture.values
    return Targets(columns, y, places, Observations(weights, offset), size)


def read_columns(predictors: Sequence[Predictor], at: Any, name: str) -> list[np.ndarray]:
    """From a table or a mapping with those columns; for one predictor, also from its values."""
    names = [x.name for x in predictors]
    given = by_name(at, "x") if isinstance(at, pd.DataFrame | Mapping) or np.ndim(at) == 2 else {}
    if len(names) == 1 and names[0] not in given:
        given = {names[0]: at}
    if missing := [x for x in names if x not in given]:
        raise InputError(
            f"{name} must be a table with a column for each predictor, but lacks {quoted(missing)}."
        )
    found = [
        x.read(given[x.name], name if len(names) == 1 else f"'{x.name}' of {name}")
        for x in predictors
    ]
    if not len(found[0]):
        raise InputError(f"{name} is empty.")
    if len({len(x) for x in found} - {1}) > 1:
        raise InputError(f"The columns of {name} must be equally long, or hold one value.")
    return [*np.broadcast_arrays(*found)]


def _grid(fit: Fitted, count: int) -> list[np.ndarray]:
    """Along x, for each group in turn, with the other predictors at their usual values."""
    places = np.linspace(0, 1, count)[:, None]
    if isinstance(curve := fit.curve, Sampled):
        term = curve.basis.terms[1]
        places = curve.rows(np.tile(places[:, 0], term.groups))
        if term.by is not None:
            places[:, term.by] = np.arange(term.groups).repeat(count)
    return [own.axis.at(x) for own, x in zip(fit.origin.predictors, places.T, strict=True)]
