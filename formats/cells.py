"""Turn a column's text into numbers or dates. What could be read in two ways is refused."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .errors import FormatError

MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "-", "–", ".", "?"}
    | {"n.a.", "#na", "nil", "missing", "--", "—", "..", "...", "\\n", "#null!"}
)

_EXPONENT = r"(?:[eE][+-]?\d+)?"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+)(?:[{point}]\d*)?|[{point}]\d+)"
        rf"{_EXPONENT}|(?i:[+-]?inf(?:inity)?)",
        re.ASCII,
    )
    for mark, point, group in (("point", ".", ","), ("comma", ",", "."))
}
_TO_PLAIN = {"point": str.maketrans("", "", ", '’"), "comma": str.maketrans(",", ".", ". '’")}
_TIDY = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_TIDY |= str.maketrans("０１２３４５６７８９．，－＋", "0123456789.,-+")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)(?!\d)|\d{4}-\d\d$")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})(?!\d)")
_SHORT_YEAR = re.compile(r"\d\d?([-/.])(\d\d?|[A-Za-z]{3})\1(\d\d)(?!\d)")
_LAST_YEAR = 2049  # of those written with two digits
_NAMED_MONTH = re.compile(
    r"(?i)(?=.*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b)(?=.*\b\d{4}\b)"
    r"(?:[a-z]{3,9}[ ,.-]+){0,2}\d[\w ,:.+-]*$"
)


class Spelling(NamedTuple):
    """The table's decimal mark, if it shows; whether the user `told` it; and the order of dates."""

    decimal: str | None
    date_order: str | None
    told: bool = False


@dataclass(frozen=True)
class Column:
    path: Path
    name: str
    cells: Sequence[str]
    lines: Sequence[int]
    spelling: Spelling
    notes: list[str]

    def text(self) -> list[str]:
        return [cell.strip() for cell in self.cells]

    def categories(self) -> list[str | None]:
        """None where a cell is missing. Words such as "none" are categories."""
        gone = {"", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null"}
        seen: dict[str, str] = {}
        for cell in dict.fromkeys(self.text()):
            loose = unicodedata.normalize("NFKC", cell).casefold().rstrip(".")
            if cell not in gone and seen.setdefault(loose, cell) != cell:
                self.notes.append(
                    f"In '{self.name}', '{seen[loose]}' and '{cell}' are two categories."
                )
        return [None if cell in gone else cell for cell in self.text()]

    def holds_values(self) -> bool:
        """Whether most of what it starts with is numbers or dates."""
        given = [cell for cell in self.cells[:1000] if cell.strip().lower() not in MISSING]
        return sum(map(looks_like_value, given)) > len(given) / 2

    def holds_dates(self) -> bool:
        given = (cell.strip() for cell in self.cells if cell.strip().lower() not in MISSING)
        return _looks_like_date(next(given, ""))

    def numbers(self, hint: str = "") -> np.ndarray:
        """NaN where a cell is missing."""
        if self.spelling.decimal == "point" and "_" not in "".join(self.cells):
            try:
                return np.array(self.cells, float)
            except ValueError:
                pass
        given = self._given()
        marks = [self.spelling.decimal] if self.spelling.told else list(_NUMBER)
        failures = {
            m: [i for i, cell in given.items() if not _NUMBER[str(m)].fullmatch(cell)]
            for m in marks
        }
        readings = {}
        for mark in (str(mark) for mark in marks if not failures[mark]):
            readings[mark] = np.full(len(self.cells), np.nan)
            readings[mark][list(given)] = [
                float(c.translate(_TO_PLAIN[mark])) for c in given.values()
            ]
        if not readings:
            self._refuse(min(failures.values(), key=len)[0], f"is not a number{hint}")
        first, *other = readings.values()
        if other and not np.array_equal(first, other[0], equal_nan=True):
            if self.spelling.decimal:
                return readings[self.spelling.decimal]
            index = int(np.nanargmax(np.abs(first - other[0])))
            self._refuse(
                index,
                f"could be {first[index]:g} or {other[0][index]:g}. Say which with --decimal point "
                "or --decimal comma",
            )
        return first

    def numbers_or_dates(self) -> Any:
        """A pandas Series with the column's name. Dates with a zone become UTC."""
        import pandas as pd

        if self.holds_dates():
            return self._dates().rename(self.name)
        values = self.numbers()
        if (np.abs(values) < 2.0**63).all() and all(
            c.strip().lstrip("-").isdecimal() for c in self.cells
        ):
            return pd.Series(np.array(self.cells, np.int64), name=self.name)
        return pd.Series(values, name=self.name)

    def _given(self) -> dict[int, str]:
        tidy = (cell.translate(_TIDY).strip() for cell in self.cells)
        return {i: cell for i, cell in enumerate(tidy) if cell.lower() not in MISSING}

    def _dates(self) -> Any:
        import pandas as pd

        given = self._given()
        for index, cell in given.items():
            if short := _SHORT_YEAR.match(cell):
                given[index] = self._with_century(index, short)
            if not _looks_like_date(cell):
                self._refuse(index, "is not a date")
        day_first = self._day_first(given)
        text = pd.Series({i: _year_first(cell, day_first) for i, cell in given.items()})
        zoned = text.str.contains(r"(?:\d:\d\d[\d:.]* ?[+-]\d\d:?\d*|Z|UTC|GMT)$")
        if zoned.any() and not zoned.all():
            self._refuse(
                int(text.index[zoned != zoned.iloc[0]][0]), "mixes times with and without a zone"
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
            if dates.isna().any():
                dates = pd.to_datetime(text, format="mixed", utc=True, errors="coerce")
        # Given a month of 13, the lenient parser would swap day and month.
        swapped = text.str.extract(r"^\d{4}-(\d\d)")[0].astype(float) > 12
        if (bad := dates.isna() | swapped).any():
            self._refuse(int(text.index[bad][0]), "is not a date")
        dates = dates if zoned.any() else dates.dt.tz_localize(None)
        return dates.reindex(range(len(self.cells)))

    def _with_century(self, index: int, short: re.Match[str]) -> str:
        if short[2].isdecimal() and not self.spelling.date_order:
            self._refuse(
                index,
                "has a two-digit year, which could come first or last. If it comes last, give "
                "--date-order dmy or mdy; or write dates like 2024-01-31",
            )
        note = f"Two-digit years in '{self.name}' are taken as {_LAST_YEAR - 99} to {_LAST_YEAR}."
        self.notes.extend([note] * (note not in self.notes))
        year = _LAST_YEAR - (_LAST_YEAR - int(short[3])) % 100
        return f"{short.string[: short.start(3)]}{year}{short.string[short.end() :]}"

    def _day_first(self, given: dict[int, str]) -> bool:
        parts = {i: found for i, cell in given.items() if (found := _YEAR_LAST.match(cell))}
        if self.spelling.date_order or not parts:
            return self.spelling.date_order == "dmy"
        for day, order in (1, True), (3, False):
            if any(int(found[day]) > 12 for found in parts.values()):
                return order
        for index, found in parts.items():
            if int(found[1]) != int(found[3]):
                self._refuse(
                    index,
                    "could have the day or the month first. Say which with --date-order dmy or mdy",
                )
        return True

    def _refuse(self, index: int, problem: str) -> NoReturn:
        cell = self.cells[index].strip()[:60]
        raise FormatError(
            f"{self.path}, line {self.lines[index]}, column '{self.name}': {cell!r} {problem}."
        )


def looks_like_value(cell: str) -> bool:
    cell = cell.translate(_TIDY).strip()
    return any(number.fullmatch(cell) for number in _NUMBER.values()) or _looks_like_date(cell)


def usual_decimal(columns: Sequence[Sequence[str]], separator: str) -> str | None:
    """The mark that the table's clear cells use; otherwise, what goes with its separator."""
    sample = {cell.translate(_TIDY).strip() for column in columns for cell in column[:2000]}
    fits = {
        mark: {cell for cell in sample if form.fullmatch(cell)} for mark, form in _NUMBER.items()
    }
    points, commas = fits["point"] - fits["comma"], fits["comma"] - fits["point"]
    if bool(points) != bool(commas):
        return "point" if points else "comma"
    has_commas = any("," in cell for cell in fits["point"] | fits["comma"])
    return None if has_commas or separator == ";" else "point"


def _looks_like_date(cell: str) -> bool:
    return any(form.match(cell) for form in (_YEAR_FIRST, _YEAR_LAST, _SHORT_YEAR, _NAMED_MONTH))


def _year_first(cell: str, day_first: bool) -> str:
    if found := _YEAR_LAST.match(cell):
        year, month, day = found[4], *((found[3], found[1]) if day_first else (found[1], found[3]))
    elif (found := _YEAR_FIRST.match(cell)) and found[1]:
        year, month, day = found[1], found[3], found[4]
    else:
        return cell
    return f"{year}-{month:0>2}-{day:0>2}{cell[found.end() :]}"
