"""Check the table's responses, sizes and covariates. Messages name areas by their ids."""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ....inference.errors import InputError
from ...categories import levels_of
from ...fills import without_fills
from .ids import as_ids, listed

LEAST_OBSERVED = 3


class Columns:
    def __init__(self, table: pd.DataFrame, ids: np.ndarray, fill_values: str) -> None:
        self._table, self._ids, self._fill_values = table, ids, fill_values
        self.notes: list[str] = []

    def complete(self, name: Any, needed: Any, hint: str = "") -> np.ndarray:
        """Numbers that cannot be done without where `needed`, so that a fill is refused."""
        values = self.numbers(name, hint)
        kept = without_fills(values, self._fill_values)[0]
        if (filled := np.isnan(kept) & ~np.isnan(values) & needed).any():
            hint = " Fill it in; or, if that is a measurement, set fill_values='keep'."
            self._refuse(f"'{name}' holds a code for no data", filled, values, hint)
        return kept

    def numbers(self, name: Any, hint: str = "") -> np.ndarray:
        """NaN where one is missing."""
        given = column(self._table, name)
        values = np.array(pd.to_numeric(given, errors="coerce"), float)
        text = np.isnan(values) & given.notna().to_numpy() | (given.dtype.kind in "mMc")
        if text.any():
            self._refuse(f"'{name}' must hold numbers", text, given.to_numpy(), hint)
        if np.isinf(values).any():
            self._refuse(f"'{name}' must be finite", np.isinf(values), values)
        return values

    def response(self, name: Any, family: str, size: Any) -> np.ndarray:
        per = None if size is None else np.where((x := self.numbers(size)) > 0, x, np.nan)
        y, self.notes = without_fills(self.numbers(name), self._fill_values, f"'{name}'", per)
        if family != "gaussian":
            self._whole(name, y, " For rates or other measurements, use the gaussian family.")
        return y

    def size(self, role: str, name: Any, response: Any, y: np.ndarray) -> np.ndarray:
        """Trials, or expected counts. Those of a population share out the total count."""
        size = self.complete(name, given := ~np.isnan(y))
        if (missing := given & np.isnan(size)).any():
            self._refuse(f"'{name}' is needed wherever there is a response", missing, size)
        if role == "trials":
            self._whole(name, size)
            if (above := y > size).any():
                both = np.array([f"{a:g} of {b:g}" for a, b in zip(y, size, strict=True)])
                self._refuse(f"'{response}' cannot be above its trials '{name}'", above, both)
            return size
        if (size < 0).any():
            self._refuse(f"'{name}' must not be negative", size < 0, size)
        if (impossible := (y > 0) & (size == 0)).any():
            self._refuse(f"'{response}' cannot be positive where '{name}' is zero", impossible, y)
        return size * (y[given].sum() / (size[given].sum() or 1) if role == "population" else 1)

    def covariates(
        self, numeric: Sequence[Any], categorical: Sequence[Any]
    ) -> tuple[dict[str, np.ndarray], list[str]]:
        """A column for each number, and for each category but the first; with notes."""
        found, notes = {}, []
        for name in dict.fromkeys([*numeric, *categorical]):
            given = column(self._table, name)
            if (missing := (given.isna() | (given.astype(str).str.strip() == "")).to_numpy()).any():
                raise InputError(
                    f"The covariate '{name}' is missing for {listed(self._ids[missing])}. Fill it "
                    "in, or leave the covariate out. Only the response may be missing."
                )
            if name not in categorical and not isinstance(given.dtype, pd.CategoricalDtype):
                found[str(name)] = self.complete(
                    name, True, " If it holds categories, name it as categorical."
                )
                continue
            text = as_ids(given, f"'{name}'")
            first, *others = levels_of(given, text)
            if not others:
                raise InputError(f"The covariate '{name}' is constant: every area has '{first}'.")
            found |= {f"{name}[{level}]": (text == level) * 1.0 for level in others}
            notes.append(f"The categories of '{name}' are compared with '{first}'.")
        return found, notes

    def _whole(self, name: Any, values: np.ndarray, hint: str = "") -> None:
        if (bad := (values < 0) | (values % 1 > 0) | (values > 2.0**53)).any():
            self._refuse(f"'{name}' must hold counts, whole and not negative", bad, values, hint)

    def _refuse(self, rule: str, bad: np.ndarray, values: np.ndarray, hint: str = "") -> NoReturn:
        first = f"{'the first' if bad.sum() > 1 else 'it'} has {values[bad][0]}"
        raise InputError(f"{rule}. See {listed(self._ids[bad])}: {first}.{hint}")


def column(table: pd.DataFrame, name: Any, where: str = "The table") -> pd.Series:
    if np.ndim(name):
        raise InputError(f"Give a column by its name, not as a {type(name).__name__}.")
    matches = [own for own in table.columns if own == name]
    if len(matches) != 1:
        problem = f"{len(matches)} columns named" if matches else "no column"
        known = ", ".join(f"'{own}'" for own in table.columns[:40])
        raise InputError(f"{where} has {problem} '{name}'. Its columns are {known}.")
    return pd.Series(table[name])


def check_independent(names: Sequence[str], x: np.ndarray) -> None:
    """Of the covariates at the areas with a response."""
    if len(x) < len(names) + LEAST_OBSERVED:
        raise InputError(
            f"Too few areas have a response: {len(x)}. With {len(names)} covariates, the model "
            f"needs {len(names) + LEAST_OBSERVED}."
        )
    if (flat := np.ptp(x, axis=0) <= 1e-13 * np.abs(x).max(0)).any():
        raise InputError(
            f"The {listed(np.array(names)[flat], 'covariate')} cannot be told from the intercept: "
            "it is constant, and so collinear with it, over the areas with a response."
        )
    _, sizes, directions = np.linalg.svd((x - x.mean(0)) / x.std(0), full_matrices=False)
    if (null := sizes < 1e-5 * np.sqrt(len(x))).any():
        involved = np.array(names)[(np.abs(directions[null]) > 1e-3).any(0)]
        raise InputError(
            f"The {listed(involved, 'covariate')} are collinear: one follows from the others, so "
            "their effects cannot be told apart. Leave one out."
        )
