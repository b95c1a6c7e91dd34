"""The user's columns, and the terms that they are asked to have."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....inference.errors import InputError
from ...categories import levels_of
from ...fills import without_fills
from ..preparation.axis import Axis, column, rows, spelt
from . import shapes
from .smoothing import FEWEST, MOST_IN_ALL
from .terms import Sum, Term

_CODES = Axis(np.float64(0), np.float64(1))
_LEAST_PLACES = {"curve": 3, "cycle": 3, "surface": 6}  # distinct, for a smooth
_ALIKE = 10  # the ratio of two ranges, up to which a surface's columns share a unit


@dataclass(frozen=True, eq=False)
class Predictor:
    """A whole column. Categories are codes into their `levels`. A `cyclic` axis is one period."""

    name: str
    values: np.ndarray
    axis: Axis = _CODES
    levels: tuple[str, ...] = ()
    cyclic: bool = False

    def place(self, values: np.ndarray, name: str | None = None) -> np.ndarray:
        found = self.axis.place(values, name or f"'{self.name}'")
        return found % 1 if self.cyclic else found

    def read(self, given: Any, name: str) -> np.ndarray:
        """Further values, in the form of its own."""
        if not self.levels:
            return column(name, given, times=True)
        text = _text(given)
        codes = pd.Index(self.levels).get_indexer(text)
        if (unknown := (codes < 0) & text.notna().to_numpy()).any():
            raise InputError(
                f"In {name}, {rows(unknown)} '{text.iloc[unknown.argmax()]}', which was not "
                f"fitted. The categories are {quoted(self.levels)}."
            )
        return np.where(codes < 0, np.nan, codes)

    def shown(self, place: np.ndarray) -> np.ndarray:
        """In the user's units or words."""
        return (
            np.array(self.levels, object)[place.astype(int)] if self.levels else self.axis.at(place)
        )


class Request(NamedTuple):
    """The columns, with x first; the kind and the columns of each term; and that of the groups."""

    predictors: list[Predictor]
    terms: list[tuple[str, tuple[int, ...]]]
    by: int | None
    notes: list[str]

    @property
    def is_one_curve(self) -> bool:
        return len(self.predictors) == 1 and self.terms[0][0] == "curve"


def quoted(names: Sequence[str] | np.ndarray) -> str:
    *most, last = [f"'{x}'" for x in names[:8]] + [f"{len(names) - 8} more"] * (len(names) > 8)
    return f"{', '.join(most)} and {last}" if most else last


def by_name(given: Any, role: str) -> dict[str, Any]:
    """Of a table, a mapping, an array with a column for each, or one column."""
    if given is None:
        return {}
    if isinstance(given, str) or (
        isinstance(given, list)
        and role != "by"
        and 0 < len(given) < 4
        and all(isinstance(x, str) for x in given)
    ):
        raise InputError(
            f"Give {role} as columns of values, such as table[{given!r}], and not by name."
        )
    if isinstance(given, pd.DataFrame | Mapping):
        if len(found := {str(name): x for name, x in given.items()}) < len(given.keys()):
            raise InputError(f"Two columns of {role} have the same name.")
        return found
    if isinstance(given, np.ndarray) and given.ndim == 2 and 1 < given.shape[1] < given.shape[0]:
        return {f"{role}{k + 1}": x for k, x in enumerate(given.T)}
    return {name_of(given, role): given}


def name_of(given: Any, otherwise: str) -> str:
    name = getattr(given, "name", None)
    return name if isinstance(name, str) and name else otherwise


def requested(x: Any, covariates: Any, by: Any, period: Any, surface: Any, fills: str) -> Request:
    roles = {"x": x, "surface": surface, "covariates": covariates, "by": by}
    named = {role: by_name(given, role) for role, given in roles.items()}
    _check_roles(named)
    periods, alone = _periods(period, named["x"]), sum(map(len, named.values())) == 1
    predictors, terms, notes = [], [], []
    for role, name, given in ((r, n, x) for r, own in named.items() for n, x in own.items()):
        if role == "by" or (role == "covariates" and _is_text(given)):
            own, kind = _categories(name, given, role), "category"
        else:
            values = column("x" if alone else f"'{name}'", given, times=True)
            values, told = without_fills(values, fills, f"'{name}'")
            zoned = getattr(getattr(given, "dtype", None), "tz", None) is not None
            own, kind = (
                Predictor(name, values),
                {"x": "curve", "covariates": "line"}.get(role, role),
            )
            notes += told + ["Times are given in UTC."] * zoned
        if name in periods:
            own, kind = _cyclic(own, periods[name]), "cycle"
        earlier = terms.pop()[1] if terms and terms[-1][0] == kind == "surface" else ()
        terms.append((kind, (*earlier, len(predictors))))
        predictors.append(own)
    groups = len(predictors) - 1 if named["by"] else None
    return Request(predictors, terms, groups, [*dict.fromkeys(notes)])


def _check_roles(named: dict[str, dict[str, Any]]) -> None:
    if not named["x"] and not named["surface"]:
        raise InputError("There is no smooth to fit. Give an x, or a surface.")
    for role, count, words in ("surface", 2, "two columns"), ("by", 1, "one column"):
        if len(named[role]) not in (0, count):
            raise InputError(f"{role} takes {words}, not {len(named[role])}.")
    for first, second in itertools.combinations(named, 2):
        if both := [name for name in named[first] if name in named[second]]:
            raise InputError(
                f"'{both[0]}' is given both as {first} and as {second}, and the two terms cannot "
                "be told apart. Leave one out."
            )


def _periods(period: Any, x: dict[str, Any]) -> Mapping[str, Any]:
    if not isinstance(period, Mapping | None):
        if len(x) != 1:
            raise InputError("Give the period by its column's name, as in period={'month': 12}.")
        return dict.fromkeys(x, period)
    if strays := [name for name in period or () if name not in x]:
        raise InputError(f"period names {quoted(strays)}, which is not a column of x.")
    return period or {}


def _text(given: Any) -> pd.Series:
    """Whole numbers are spelt alike, whatever their type."""
    series = pd.Series(given).reset_index(drop=True)
    codes, distinct = pd.factorize(series)
    words = [f"{x:.15g}" if isinstance(x, float) else str(x).strip() or None for x in distinct]
    return pd.Series(np.array([*words, None], object)[codes], dtype=object)


def _is_text(given: Any) -> bool:
    if np.ndim(given) != 1:
        return False
    series = pd.Series(given)
    return pd.api.types.infer_dtype(series) in ("string", "categorical", "boolean")


def _categories(name: str, given: Any, role: str) -> Predictor:
    if np.ndim(given) != 1:
        raise InputError(f"{role} must be one column of values, not shape {np.shape(given)}.")
    if len(levels := levels_of(given, _text(given))) < 2:
        raise InputError(f"'{name}' needs two or more categories, but has {len(levels)}.")
    found = Predictor(name, np.zeros(0), levels=tuple(levels))
    return replace(found, values=found.read(given, name))


def _cyclic(own: Predictor, period: Any) -> Predictor:
    if not (isinstance(period, Real) and 0 < float(period) < np.inf):
        raise InputError(
            f"The period of '{own.name}' must be a positive number, "
            f"in days for times, not {period!r}."
        )
    known = own.values[~np.asarray(pd.isna(own.values))]
    if not len(known):
        return replace(own, cyclic=True)
    start, day = known.min(), np.timedelta64(86_400_000_000, "us")
    length = float(period) * day if known.dtype.kind in "mM" else np.float64(period)
    return replace(own, axis=Axis(start, start + length), cyclic=True)


def placed(request: Request, used: np.ndarray) -> tuple[list[Predictor], np.ndarray]:
    """The columns with axes that span the fitted rows, and the places of those."""
    found = []
    for own in request.predictors:
        values = own.values[used]
        if (
            own.levels
            and (empty := np.bincount(values.astype(int), minlength=len(own.levels)) == 0).any()
        ):
            raise InputError(
                f"In '{own.name}', no row of {quoted(np.array(own.levels)[empty])} can be fitted: "
                f"each lacks a y, or another value. Remove those rows. The first is row "
                f"{np.argmax(own.values == empty.argmax()) + 1}."
            )
        if values.min() == values.max():
            raise InputError(
                f"'{own.name}' is constant ({spelt(values[0])}), so it has no effect to fit."
            )
        found.append(
            own if own.levels or own.cyclic else replace(own, axis=Axis(values.min(), values.max()))
        )
    return found, np.column_stack([x.place(x.values[used]) for x in found])


def first_basis(
    request: Request, predictors: list[Predictor], places: np.ndarray
) -> tuple[Sum, list[str]]:
    """With few shapes, and notes on how the columns were taken."""
    groups = 1 if request.by is None else len(predictors[request.by].levels)
    size = FEWEST if len(predictors) == 1 else FEWEST // 2
    widths = [
        groups * size * (1 + (kind == "surface"))
        if kind in _LEAST_PLACES
        else len(predictors[own[0]].levels)
        for kind, own in request.terms
    ]
    if sum(widths) > MOST_IN_ALL:
        many = max(predictors, key=lambda x: len(x.levels))
        raise InputError(
            f"These terms need {sum(widths):,} coefficients, and the limit is {MOST_IN_ALL:,}."
            + f" '{many.name}' has {len(many.levels):,} categories." * bool(many.levels)
        )
    terms, notes = [shapes.LEVEL], []
    for kind, columns in request.terms:
        own = [predictors[k] for k in columns]
        if kind == "line":
            terms.append(shapes.line(places, columns[0]))
        elif kind == "category":
            terms.append(shapes.category(columns[0], len(own[0].levels)))
            notes.append(
                f"The categories of '{own[0].name}' are compared with '{own[0].levels[0]}'."
            )
        else:
            if not request.is_one_curve:
                _check_places(kind, columns, request.by, predictors, places)
            if not 1 / _ALIKE < (aspect := own[-1].axis.length / own[0].axis.length) < _ALIKE:
                aspect = 1.0
                notes.append(
                    f"The ranges of {quoted([x.name for x in own])} differ widely, so the "
                    "surface takes them as equally long."
                )
            plan = Term(kind, columns, None, by=request.by, groups=groups, aspect=aspect)
            terms.append(shapes.smooth(plan, places, size * len(columns)))
    return Sum(tuple(terms), places), notes


def _check_places(
    kind: str,
    columns: tuple[int, ...],
    by: int | None,
    predictors: list[Predictor],
    places: np.ndarray,
) -> None:
    names, least = quoted([predictors[k].name for k in columns]), _LEAST_PLACES[kind]
    for code, group in enumerate([None] if by is None else predictors[by].levels):
        own = pd.DataFrame(
            places[np.s_[:] if by is None else places[:, by] == code][:, columns].round(12)
        )
        if len(own[:1000].drop_duplicates()) < least > (count := len(own.drop_duplicates())):
            where = "" if by is None else f" where '{predictors[by].name}' is '{group}'"
            hint = "Give it as a covariate." if by is None else "Merge that group, or leave it out."
            raise InputError(
                f"A smooth of {names} needs {least} distinct places, but has {count}{where}. {hint}"
            )


def term_name(term: Term, predictors: Sequence[Predictor], group: int | None = None) -> str:
    """Such as `age`, `east:north`, or with a group `age[female]`."""
    name = ":".join(predictors[k].name for k in term.columns)
    return (
        name if term.by is None or group is None else f"{name}[{predictors[term.by].levels[group]}]"
    )
