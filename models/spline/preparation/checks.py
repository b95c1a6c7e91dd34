"""Which rows can be fitted, and what is refused."""

from typing import Any

import numpy as np

from ....inference.errors import InputError
from ....inference.settings import one_of
from .axis import Axis, column, rows, spelt
from .design import Design
from .families import COUNTED, FAMILIES


def check_family(family: str, sizes: dict[str, Any], ends: str, weights: Any) -> None:
    one_of("family", family, ("auto", *FAMILIES))
    suited = {"trials": ("binomial",), "exposure": ("poisson", "negative-binomial")}
    if len(sizes) > 1:
        raise InputError("Give trials, for a binomial y, or an exposure, for counts; not both.")
    for name in sizes:
        if family not in ("auto", *suited[name]):
            raise InputError(f"{name} belongs to the {' or '.join(suited[name])} family.")
    if (sizes or family in COUNTED) and weights is not None:
        raise InputError("Counts take no weights. Give their trials or their exposure instead.")
    if (sizes or family not in ("auto", "gaussian")) and ends == "pinned":
        raise InputError("ends='pinned' needs Gaussian noise.")


def sizes_of(name: str, given: Any, y: np.ndarray, used: np.ndarray) -> np.ndarray:
    size = column(name, given)
    if len(size) not in (1, len(y)):
        raise InputError(f"{name} must be one number, or {len(y)} like y, not {len(size)}.")
    size, wrong = np.broadcast_to(size, y.shape), np.zeros(len(y), bool)
    wrong[used] = ~(size[used] >= 0) | ((size[used] == 0) & (y[used] != 0))
    if wrong.any():
        raise InputError(f"Every count needs a positive {name}, but {rows(wrong)} none.")
    return size


def usable(
    placed: np.ndarray, y: np.ndarray, weights: np.ndarray, lacking: str
) -> tuple[np.ndarray, list[str]]:
    """The rows that can be fitted, and what becomes of the others."""
    if (weights < 0).any():
        raise InputError(f"weights must not be negative, but {rows(weights < 0)} a negative one.")
    given = placed & ~np.isnan(y)
    if (unknown := given & np.isnan(weights)).any():
        raise InputError(
            f"Every y needs a weight, but {rows(unknown)} none. A weight of 0 leaves a row out."
        )
    used = given & (weights > 0)
    left_out = {
        f"no {lacking}, and no prediction": ~placed,
        "no y, and only a prediction": placed & ~given,
        "a weight of zero, and only a prediction": given & ~used,
    }
    notes = [
        f"{marked.sum()} of {len(y)} rows {'has' if marked.sum() == 1 else 'have'} {fate}."
        for fate, marked in left_out.items()
        if marked.any()
    ]
    return np.flatnonzero(used), notes


def between_pins(data: Axis, distinct: int, interval: Any) -> Axis:
    if interval is None:  # as in the paper's example, whose ten points lie at i / 11
        return Axis(*data.at([-1 / (distinct - 1), 1 + 1 / (distinct - 1)]))
    pins = column("interval", interval, times=True)
    place = data.place(pins, "interval")
    if len(pins) != 2 or not (place[0] <= 0 and place[1] >= 1):
        raise InputError(
            f"interval must be a start and a stop that enclose the data, {data.start} to "
            f"{data.stop}, not {interval!r}."
        )
    return Axis(*pins)


def least_squares(place: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    middle, level = np.average(place, weights=weights), np.average(y, weights=weights)
    slope = np.sum(weights * (place - middle) * (y - level)) / np.sum(
        weights * (place - middle) ** 2
    )
    return level + slope * (np.array([0.0, 1.0]) - middle)


def scatter(design: Design, y: np.ndarray, weights: np.ndarray, axis: Axis) -> np.float64:
    residuals = y - design.line_at(design.place)
    if np.ptp(y) == 0:
        raise InputError(f"y is constant ({y[0]:g}): it has no noise, and no curve but that value.")
    rounding = np.abs(y).max()
    if axis.start.dtype.kind == "f":
        far = max(abs(axis.start), abs(axis.stop))
        rounding += np.abs(np.diff(design.line)[0]) * far / axis.length
    if np.abs(residuals).max() < 8 * np.finfo(float).eps * rounding:
        slope = np.diff(design.line)[0] / axis.length
        raise InputError(
            f"The points lie exactly on a straight line, with slope {slope:.6g}"
            f"{' a day' * axis.is_time} through {design.line[0]:.6g} at {spelt(axis.start)}. "
            "That line is the curve, and there is no noise to estimate."
        )
    with np.errstate(over="ignore", under="ignore"):
        spread = np.sqrt(np.mean(weights * residuals**2))
    if not (1e-60 < spread < 1e60 and 1e-60 < weights.mean() < 1e60):
        raise InputError("y or the weights are beyond 1e±60 in size. Express them in other units.")
    return spread
