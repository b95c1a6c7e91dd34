"""Check the user's columns, and make the model's data of them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...inference.errors import InputError
from ...inference.settings import one_of
from ..fills import without_fills
from ..noise import Terms
from .maths.splines import FEWEST, Basis
from .points import Origin, Points
from .preparation.axis import Axis, column, rows, spelt
from .preparation.copies import copies
from .preparation.design import Design
from .preparation.families import COUNTED, FAMILIES, response, steadied
from .preparation.pilot import noise_terms, spacing

# Fewer leave the posterior variance of the noise infinite, or the curve without a bend.
_LEAST_POINTS, _LEAST_PLACES = 4, 3
# The correlation's length is sampled up to so many points; or further, if it is a long one.
_ALWAYS_SAMPLED, _MOST_SAMPLED, _SURE_LENGTH = 2000, 50_000, 0.002
_MOST_STUDENT = 20_000  # points; among more, wild ones are given low weights instead


def prepare(
    x: Any,
    y: Any,
    weights: Any = None,
    *,
    family: str = "auto",
    trials: Any = None,
    exposure: Any = None,
    ends: str = "free",
    interval: Any = None,
    end_values: Any = None,
    noise: str = "auto",
    fill_values: str = "mask",
) -> Points:
    """Make the data for `model` and `fit`.

    Args:
        x: numbers, dates or durations, of shape (n,), in any order and with any ties.
        y: numbers. A row whose y is NaN is not fitted, and gets a prediction.
        weights: inverse variances up to a factor, 1 by default. A weight of zero is like no y.
        family: "gaussian", "poisson", "negative-binomial", "binomial" or "student". "auto" takes
            two values as binomial, low whole numbers as counts, and wild points by Student's t.
        trials: for the binomial family, the number of which each y counts the successes.
        exposure: for counts, what each one's mean is proportional to, such as a time.
        ends: "free", or "pinned" to known values as in the paper.
        interval: the x of the two pins; by default, one mean spacing beyond the data.
        end_values: the curve's values at the pins; by default 0 and 0.
        noise: "auto" allows for noise that is autocorrelated or changes along x, and for copied
            rows, where the data show that. "plain" keeps the paper's model, unless a family,
            trials or an exposure is given.
        fill_values: whether to "mask" or "keep" undeclared fills, such as -9999.

    Example:
        >>> data = prepare(table["date"], table["level"])
    """
    one_of("ends", ends, ("free", "pinned"))
    choosing = one_of("noise", noise, ("auto", "plain")) == "auto"
    if ends == "free" and (interval is not None or end_values is not None):
        raise InputError("interval and end_values describe pins, so they need ends='pinned'.")
    sizes = {n: x for n, x in {"trials": trials, "exposure": exposure}.items() if x is not None}
    _check_family(family, sizes, ends, weights)
    counting = choosing and weights is None and ends == "free"
    names = _name(x, "x"), _name(y, "y")
    zoned = getattr(getattr(x, "dtype", None), "tz", None) is not None
    x, y = column("x", x, times=True), column("y", y)
    weights = np.ones(len(y)) if weights is None else column("weights", weights)
    if not len(x) == len(y) == len(weights):
        raise InputError(
            f"x, y and any weights must be equally long, not {len(x)}, {len(y)} and {len(weights)}."
        )
    x, of_x = without_fills(x, fill_values, f"'{names[0]}'")
    y, of_y = without_fills(y, fill_values, f"'{names[1]}'")
    used, notes = _usable(x, y, weights)
    notes = [*of_x, *of_y, *notes, *["Times are given in UTC."] * zoned]
    order, terms = np.argsort(x[used], kind="stable"), {}
    sizes = {name: _size(name, given, y, used) for name, given in sizes.items()}
    for name, size in sizes.items():
        notes += [
            f"{n} rows have no {name}, and are left out." for n in [sum(size[used] == 0)] if n
        ]
        used = used[size[used] > 0]
        order = np.argsort(x[used], kind="stable")
    if not sizes and (found := copies(x[used[order]], y[used[order]], choosing)):
        used, terms = np.sort(used[order[found.size]]), {"copies": found._replace(size=None)}
        order = np.argsort(x[used], kind="stable")
    distinct = min(len(used), 1) + int(np.sum(x[used[order[1:]]] != x[used[order[:-1]]]))
    if distinct == 1 and len(used) > 1:
        raise InputError(f"x is constant ({x[used[0]]}), so there is no curve to fit.")
    if len(used) < _LEAST_POINTS or distinct < _LEAST_PLACES:
        raise InputError(
            f"Too few points: a spline needs {_LEAST_POINTS}, at {_LEAST_PLACES} or more distinct "
            f"x, and there are {len(used)}, at {distinct}. "
            + " ".join([*notes, *(f"{x.evidence}." for x in terms.values())])
        )

    axis = Axis(x[used[order[0]]], x[used[order[-1]]])
    if ends == "pinned":
        axis = _between_pins(axis, distinct, interval)
        line = column("end_values", (0, 0) if end_values is None else end_values)
        if len(line) != 2 or np.isnan(line).any():
            raise InputError(f"end_values must be two numbers, not {end_values!r}.")
        place = np.clip(axis.place(x[used]), 0, 1)
        design = Design(place, order, line, np.array([0.0, 1.0]))
        notes.append(
            f"The curve is pinned to {line[0]:g} at {axis.start} and to {line[1]:g} at {axis.stop}."
        )
    else:
        place = axis.place(x[used])
        design = Design(place, order, _least_squares(place, y[used], weights[used]), np.zeros(0))
    own = y[used], weights[used]
    spread = np.float64(own[0].std() or 1) if sizes else _spread(design, *own, axis)
    asked, sizes = bool(sizes) or family != "auto", {n: x[used] for n, x in sizes.items()}
    kind = response(design.place, own[0], family, sizes, counting)
    robust = family in ("auto", "student")
    terms |= kind.terms if kind.family in COUNTED else noise_terms(design, *own, noise, robust)
    if "overdispersion" in terms and choosing:  # which may persist from one count to the next
        found = noise_terms(design, steadied(kind), kind.size, noise, False)
        terms |= {term: x for term, x in found.items() if term == "correlation"}
    sampled = ends == "free" and len(used) <= _MOST_STUDENT and "correlation" not in terms
    family = "student" if not asked and sampled and "outliers" in terms else kind.family
    origin = Origin(x, y, weights, used, axis, names, tuple(notes), terms, choosing, asked)
    fields = {"count": kind.counts, "size": kind.size, "family": family} | _sizes(terms, design)
    pace = fields["pace"][order] if fields.get("pace") is not None else None
    fields["basis"] = Basis.over(design.place[order], FEWEST, pace)
    return Points(*own, design, spread, own[1].sum(), used, origin, tuple(terms), **fields)


def as_gaussian(data: Points) -> Points:
    """With the terms that Gaussian noise needs, which were not sought in counts."""
    if data.family not in COUNTED:
        return replace(data, family="gaussian")
    terms = data.origin.findings | noise_terms(data.design, data.y, data.weights, "auto", False)
    origin, sizes = replace(data.origin, findings=terms), _sizes(terms, data.design)
    return replace(data, family="gaussian", origin=origin, terms=tuple(terms), **sizes)


def _check_family(family: str, sizes: dict[str, Any], ends: str, weights: Any) -> None:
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


def _size(name: str, given: Any, y: np.ndarray, used: np.ndarray) -> np.ndarray:
    size = column(name, given)
    if len(size) not in (1, len(y)):
        raise InputError(f"{name} must be one number, or {len(y)} like y, not {len(size)}.")
    size, wrong = np.broadcast_to(size, y.shape), np.zeros(len(y), bool)
    wrong[used] = ~(size[used] >= 0) | ((size[used] == 0) & (y[used] != 0))
    if wrong.any():
        raise InputError(f"Every count needs a positive {name}, but {rows(wrong)} none.")
    return size


def _sizes(terms: Terms, design: Design) -> dict[str, Any]:
    sizes = {"trust": terms["outliers"].size if "outliers" in terms else np.ones(len(design.place))}
    if "spread" in terms:
        profile, sizes["pace"] = terms["spread"].size
        sizes["relative_noise"] = profile.at(design.place)
    if "correlation" in terms:
        (length, share), longest = terms["correlation"].size
        count, gap = len(design.place), spacing(design)
        sizes |= {"spacing": gap, "remembered": share, "correlation": np.exp(-gap / length)}
        sizes["worth"] = np.float64(1 / (1 + 2 * share / np.expm1(gap / length)))
        if count <= _ALWAYS_SAMPLED:
            sizes["correlations"] = np.exp(-gap / np.array([min(gap / 5, length / 2), longest]))
        elif count <= _MOST_SAMPLED and length > _SURE_LENGTH:
            sizes["correlations"] = np.exp(-gap / np.array([length / 6, min(10 * length, longest)]))
    return sizes


def _name(given: Any, otherwise: str) -> str:
    name = getattr(given, "name", None)
    return name if isinstance(name, str) and name else otherwise


def _usable(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The rows that can be fitted, and what becomes of the others."""
    if (weights < 0).any():
        raise InputError(f"weights must not be negative, but {rows(weights < 0)} a negative one.")
    placed = ~np.asarray(pd.isna(x))
    given = placed & ~np.isnan(y)
    if (unknown := given & np.isnan(weights)).any():
        raise InputError(
            f"Every y needs a weight, but {rows(unknown)} none. A weight of 0 leaves a row out."
        )
    used = given & (weights > 0)
    left_out = {
        "no x, and no prediction": ~placed,
        "no y, and only a prediction": placed & ~given,
        "a weight of zero, and only a prediction": given & ~used,
    }
    notes = [
        f"{marked.sum()} of {len(x)} rows {'has' if marked.sum() == 1 else 'have'} {fate}."
        for fate, marked in left_out.items()
        if marked.any()
    ]
    return np.flatnonzero(used), notes


def _between_pins(data: Axis, distinct: int, interval: Any) -> Axis:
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


def _least_squares(place: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    middle, level = np.average(place, weights=weights), np.average(y, weights=weights)
    slope = np.sum(weights * (place - middle) * (y - level)) / np.sum(
        weights * (place - middle) ** 2
    )
    return level + slope * (np.array([0.0, 1.0]) - middle)


def _spread(design: Design, y: np.ndarray, weights: np.ndarray, axis: Axis) -> np.float64:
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
