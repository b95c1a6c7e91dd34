"""Check the user's columns, and make the model's data of them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...inference.errors import InputError
from ...inference.settings import one_of
from ..fills import without_fills
from .additive import predictors
from .additive.checks import check_distinct
from .points import Origin, Points
from .preparation import checks
from .preparation.axis import column
from .preparation.choices import Asked, chosen
from .preparation.copies import copies
from .preparation.design import Design
from .preparation.families import response

# Fewer leave the posterior variance of the noise infinite, or the curve without a bend.
_LEAST_POINTS, _LEAST_PLACES = 4, 3


def prepare(
    x: Any,
    y: Any,
    weights: Any = None,
    *,
    covariates: Any = None,
    by: Any = None,
    period: Any = None,
    surface: Any = None,
    smoothness: str = "auto",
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
        x: numbers, dates or durations, of shape (n,), in any order and with any ties. A table or a
            mapping of several columns gives a sum of smooths. None, if there is a `surface`.
        y: numbers. A row whose y is NaN is not fitted, and gets a prediction.
        weights: inverse variances up to a factor, 1 by default. A weight of zero is like no y.
        covariates: a table or a mapping of columns with linear effects. Text is categories.
        by: a column of groups, each of which gets its own level and its own smooths.
        period: by the name of a column of x, the length after which its smooth repeats; in days
            for times. For one x, that number alone.
        surface: a table or a mapping of two columns, for a thin-plate surface over both.
        smoothness: "auto" lets it change along x where the data clearly call for that; "varying"
            samples such a change in every curve; "constant" never has one.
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
        >>> data = prepare(table[["year", "month"]], table["level"], period={"month": 12})
    """
    one_of("ends", ends, ("free", "pinned"))
    one_of("smoothness", smoothness, ("auto", "constant", "varying"))
    choosing = one_of("noise", noise, ("auto", "plain")) == "auto"
    if ends == "free" and (interval is not None or end_values is not None):
        raise InputError("interval and end_values describe pins, so they need ends='pinned'.")
    sizes = {n: x for n, x in {"trials": trials, "exposure": exposure}.items() if x is not None}
    checks.check_family(family, sizes, ends, weights)
    counting = choosing and weights is None and ends == "free"
    request = predictors.requested(x, covariates, by, period, surface, fill_values)
    if ends == "pinned" and (not request.is_one_curve or smoothness == "varying"):
        raise InputError("ends='pinned' needs one x, no other term, and one smoothness.")
    first, y_name = request.predictors[0], predictors.name_of(y, "y")
    y, of_y = without_fills(column("y", y), fill_values, f"'{y_name}'")
    weights = np.ones(len(y)) if weights is None else column("weights", weights)
    lengths = {own.name: len(own.values) for own in request.predictors}
    if set(lengths.values()) | {len(weights)} != {len(y)}:
        told = ", ".join(f"'{name}' has {n}" for name, n in (lengths | {y_name: len(y)}).items())
        raise InputError(
            f"All columns must be equally long, but {told}, and the weights {len(weights)}."
        )
    gaps = {own.name: np.asarray(pd.isna(own.values)) for own in request.predictors}
    lacking = "x" if len(gaps) == 1 else " or ".join(f"'{n}'" for n, x in gaps.items() if x.any())
    used, notes = checks.usable(~np.any([*gaps.values()], 0), y, weights, lacking)
    notes = [*request.notes, *of_y, *notes]
    sizes = {name: checks.sizes_of(name, given, y, used) for name, given in sizes.items()}
    for name, size in sizes.items():
        notes += [
            f"{n} rows have no {name}, and are left out." for n in [sum(size[used] == 0)] if n
        ]
        used = used[size[used] > 0]
    key, terms = first.values, {}
    if len(request.predictors) > 1:  # one number for each mix of the columns' values
        table = pd.DataFrame({k: own.values for k, own in enumerate(request.predictors)})
        key = table.groupby([*table.columns][::-1]).ngroup().to_numpy()
    order = np.argsort(key[used], kind="stable")
    if not sizes and (found := copies(key[used[order]], y[used[order]], choosing)):
        used, terms = np.sort(used[order[found.size]]), {"copies": found._replace(size=None)}
        order = np.argsort(key[used], kind="stable")
    distinct = min(len(used), 1) + int(np.sum(key[used[order[1:]]] != key[used[order[:-1]]]))
    if distinct == 1 and len(used) > 1:
        raise InputError(f"x is constant ({first.values[used[0]]}), so there is no curve to fit.")
    if len(used) < _LEAST_POINTS or distinct < _LEAST_PLACES:
        raise InputError(
            f"Too few points: a spline needs {_LEAST_POINTS}, at {_LEAST_PLACES} or more distinct "
            f"x, and there are {len(used)}, at {distinct}. "
            + " ".join([*notes, *(f"{x.evidence}." for x in terms.values())])
        )

    columns, places = predictors.placed(request, used)
    axis, own = columns[0].axis, (y[used], weights[used])
    if ends == "pinned":
        axis = checks.between_pins(axis, distinct, interval)
        line = column("end_values", (0, 0) if end_values is None else end_values)
        if len(line) != 2 or np.isnan(line).any():
            raise InputError(f"end_values must be two numbers, not {end_values!r}.")
        columns = [replace(first, axis=axis)]
        places = np.clip(axis.place(first.values[used]), 0, 1)[:, None]
        design = Design(places[:, 0], order, line, np.array([0.0, 1.0]))
        notes.append(
            f"The curve is pinned to {line[0]:g} at {axis.start} and to {line[1]:g} at {axis.stop}."
        )
    else:
        place = np.ascontiguousarray(places[:, 0])
        order = order if request.is_one_curve else np.argsort(place, kind="stable")
        design = Design(place, order, checks.least_squares(place, *own), np.zeros(0))
    spread = np.float64(own[0].std() or 1) if sizes else checks.scatter(design, *own, axis)
    basis, of_terms = predictors.first_basis(request, columns, places)
    if not request.is_one_curve:
        check_distinct(basis, columns)
    kind = response(basis, own[0], used, family, {n: x[used] for n, x in sizes.items()}, counting)
    notes, asked = (*notes, *of_terms), bool(sizes) or family != "auto"
    origin = Origin(
        tuple(columns), y, weights, used, y_name, notes, terms | kind.terms, choosing, asked
    )
    fields = {"count": kind.counts, "size": kind.size, "family": kind.family, "basis": basis}
    data = Points(*own, design, spread, own[1].sum(), used, origin, **fields)
    wishes = Asked(
        family, noise, "constant" if smoothness == "auto" and not choosing else smoothness
    )
    return chosen(data, kind, wishes, request.is_one_curve)
