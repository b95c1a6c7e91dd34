"""Turn a column's text into numbers or dates. What could be read in two ways is refused."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from . import dates
from .dialect import Dialect
from .errors import FormatError

MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "-", "–", ".", "?"}
    | {"n.a.", "#na", "nil", "missing", "--", "—", "..", "...", "\\n", "#null!"}
)
_NO_CATEGORY = frozenset({"", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null"})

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


@dataclass(frozen=True)
class Column:
    """`decimal` and `likely_point` are the table's."""

    path: Path
    name: str
    cells: Sequence[str]
    lines: Sequence[int] | np.ndarray
    dialect: Dialect
    decimal: str | None
    likely_point: bool
    notes: list[str]

    def text(self) -> list[str]:
        return [cell.strip() for cell in self.cells]

    def categories(self) -> list[str | None]:
        """None where a cell is missing. Words such as "none" are categories."""
        named = self._named_missing()
        found = [None if x in _NO_CATEGORY or x.lower() in named else x for x in self.text()]
        seen: dict[str, str] = {}
        forms: dict[
            str, str
        ] = {}  # text that only its encoding or spaces set apart is one category
        first = {
            x: forms.setdefault(" ".join(unicodedata.normalize("NFC", x).split()), x)
            for x in filter(None, dict.fromkeys(found))
        }
        for form, cell in forms.items():
            loose = unicodedata.normalize("NFKC", form).casefold().rstrip(".")
            if seen.setdefault(loose, cell) != cell:
                self.note(f"In '{self.name}', '{seen[loose]}' and '{cell}' are two categories.")
        return [x and first[x] for x in found]

    def holds_values(self) -> bool:
        """Whether most of what it starts with is numbers or dates."""
        given = self._given(self.cells[:1000])[1]
        valid = (looks_like_value(x) or bool(self.dialect.date_format) for x in given if x.strip())
        return sum(valid) > len(given) / 2

    def holds_words(self) -> bool:
        """Whether most of the cells that are not missing are neither numbers nor dates."""
        given = [x for x in self._given(self.cells)[1][:1000] if x.strip()]
        return sum(map(looks_like_value, given)) <= len(given) / 2 and not self.holds_dates()

    def holds_dates(self) -> bool:
        first = self._given(self.cells[:1000])[1] or self._given(self.cells)[1]
        return bool(first) and dates.looks_like_date(first[0])

    def numbers(self, hint: str = "") -> np.ndarray:
        """NaN where a cell is missing."""
        places, given = self._given(self.cells)
        values = np.full(len(self.cells), np.nan)
        values[places] = self._numbers(places, given, hint)
        for text in self.dialect.missing:
            if _NUMBER["point"].fullmatch(text):
                values[values == float(text.translate(_TO_PLAIN["point"]))] = np.nan
        if count := np.isnan(values[places]).sum() + self._count_named():
            self.note(f"In '{self.name}', {count} cells hold a value of --missing.")
        return values

    def numbers_or_dates(self) -> Any:
        """A pandas Series with the column's name. Dates with a zone become UTC."""
        import pandas as pd

        form, (places, given) = self.dialect.date_format, self._given(self.cells)
        try:
            if given and form != "number" and (form or self.holds_dates()):
                found = dates.parse(pd.Series(given, places, object), self.dialect, self.note)
                return found.reindex(range(len(self.cells))).rename(self.name)
            values = self.numbers()
            if form is None:
                dates.refuse_disguised(values, self.name)
        except dates.Unreadable as error:
            self._refuse(*error.args)
        whole = (np.abs(values) < 2.0**63).all() and all(x.lstrip("-").isdecimal() for x in given)
        return pd.Series(np.array(given, np.int64) if whole else values, name=self.name)

    def note(self, text: str) -> None:
        self.notes.extend([text] * (text not in self.notes))

    def _named_missing(self) -> set[str]:
        return {text.strip().lower() for text in self.dialect.missing}

    def _count_named(self) -> int:
        named = self._named_missing()
        return sum(cell.strip().lower() in named for cell in self.cells) if named else 0

    def _given(self, cells: Sequence[str]) -> tuple[np.ndarray, list[str]]:
        """The places of the cells that are not missing, and their text."""
        gone = MISSING | self._named_missing()
        tidy = [(cell if cell.isascii() else cell.translate(_TIDY)).strip() for cell in cells]
        kept = [cell.lower() not in gone for cell in tidy]
        return np.flatnonzero(kept), [cell for cell, own in zip(tidy, kept, strict=True) if own]

    def _numbers(self, places: np.ndarray, given: list[str], hint: str) -> np.ndarray:
        """By the first mark that suits every cell, unless the other would give other values."""
        told, readings, failures = self.dialect.decimal, {}, []
        if (told or self.decimal) == "point" and "_" not in "".join(given):
            with suppress(ValueError):
                return np.array(given, float)
        for mark in [told] if told else sorted(_NUMBER, key=lambda x: x != self.decimal):
            valid = np.fromiter(map(bool, map(_NUMBER[mark].fullmatch, given)), bool, len(given))
            if not valid.all():
                failures.append(places[~valid])
                continue
            plain = (float(cell.translate(_TO_PLAIN[mark])) for cell in given)
            readings[mark] = np.fromiter(plain, float, len(given))
            if mark == self.decimal:
                break
        if not readings:
            advice = hint or ". If it stands for no value, name it with --missing"
            self._refuse(min(failures, key=len)[0], f"is not a number{advice}")
        first, *other = readings.values()
        if not other or not (differ := first != other[0]).any():
            return first
        # Beside 950, 2.413 is as likely to be in the thousands; beside 1.500 it is not.
        if self.likely_point and not first[~differ].any():
            return first
        self._refuse(
            places[differ][0],
            f"could be {first[differ][0]:g} or {other[0][differ][0]:g}. Say which with --decimal "
            "point or --decimal comma",
        )

    def _refuse(self, index: int, problem: str) -> NoReturn:
        cell = self.cells[index].strip()[:60]
        raise FormatError(
            f"{self.path}, line {self.lines[index]}, column '{self.name}': {cell!r} {problem}."
        )


def looks_like_value(cell: str) -> bool:
    cell = cell[:200].translate(_TIDY).strip()
    return any(number.fullmatch(cell) for number in _NUMBER.values()) or dates.looks_like_date(cell)


def shown_decimal(cells: Iterable[str]) -> str | None:
    """The mark that all those use which can be read in only one way."""
    sample = {cell.translate(_TIDY).strip() for cell in cells if len(cell) < 200}
    points, commas = ({x for x in sample if form.fullmatch(x)} for form in _NUMBER.values())
    if bool(points - commas) == bool(commas - points):
        return None
    return "point" if points - commas else "comma"
