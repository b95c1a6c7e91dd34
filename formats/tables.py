"""Read a table from CSV, TSV or xlsx. Cells stay text until a column is asked for."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from .cells import Column, looks_like_value, shown_decimal
from .dialect import UNSAID, Dialect
from .errors import FormatError
from .rows import SNIFFED, Rows, read_rows

_UNIT = re.compile(r"\s*(-?|[(\[]\D.*[)\]])\s*")
_REMARK = re.compile(r"^\s*(\*|[-=_]{3})|:\s*(\w|$)|(\w+ ){3}")
_TOTAL = re.compile(r"(?i)\s*(?:grand )?(total|sum|mean|average)s?:?\s*")
_LAYOUT = "If that is not its header, give --skip-rows or --separator."


@dataclass(frozen=True)
class Table:
    """`cells(k)` gives column k, and `lines` each row's line in the file.

    Names match whatever their case and spacing. `decimal` is the mark that clear cells show, and
    `likely_point` says whether, without one, 1.234 is a little over 1. `notes` grows as columns are
    read, by what was assumed about them.
    """

    path: Path
    names: list[str]
    cells: Callable[[int], Sequence[str]]
    lines: Sequence[int] | np.ndarray
    dialect: Dialect
    decimal: str | None
    likely_point: bool = True
    has_header: bool = True
    notes: list[str] = field(default_factory=list)

    def find(self, name: str) -> list[int]:
        exact = [i for i, own in enumerate(self.names) if own == name]
        return exact or [i for i, own in enumerate(self.names) if _loose(own) == _loose(name)]

    def column(self, name: str) -> Column:
        found = self.find(name)
        if len(found) != 1:
            problem = "no column" if not found else f"{len(found)} columns named"
            raise FormatError(f"{self.path} has {problem} '{name}'. {self.listing()}")
        return self._column(found[0])

    def listing(self) -> str:
        listed = ", ".join(f"'{own[:60]}'" for own in self.names[:40])
        return f"Its columns are {listed}." + f" {_LAYOUT}" * isinstance(self.lines, np.ndarray)

    def refuse_total(self) -> None:
        """Told from a category of the same name by its numbers, or by standing among ids."""
        for index in range(len(self.names)):
            *others, last = self.cells(index)
            if not (found := _TOTAL.fullmatch(last)) or last in others:
                continue
            filled = [cell for cell in others if cell.strip()]
            is_total = found[1].lower() in ("total", "sum")
            if (is_total and len(set(filled)) == len(filled)) or self._sums_up(is_total):
                raise FormatError(
                    f"{self.path}, line {self.lines[-1]}: the row '{last.strip()}' sums up the "
                    "others, and is no part of the data. Remove it."
                )

    def _sums_up(self, is_total: bool) -> bool:
        """Whether every number of the last row is its column's sum, or mean, as it is rounded."""
        agrees = []
        for column in map(self._column, range(len(self.names))):
            with suppress(FormatError):
                values, decimals = column.numbers(), re.search(r"[.,](\d+)", column.cells[-1])
                if np.isfinite(values[-1]) and len(rest := values[:-1][np.isfinite(values[:-1])]):
                    rounding = 0.5 / 10 ** min(len(decimals[1]) if decimals else 0, 15)
                    whole = rest.sum() if is_total else rest.mean()
                    agrees.append(np.isclose(values[-1], whole, atol=rounding))
        return bool(agrees) and all(agrees)

    def _column(self, index: int) -> Column:
        known = self.lines, self.dialect, self.decimal, self.likely_point, self.notes
        return Column(self.path, self.names[index], self.cells(index), *known)


def read_table(path: Path, dialect: Dialect = UNSAID, named: str | None = None) -> Table:
    """A column that is known to be `named` finds the header, even one with numbers in it."""
    notes: list[str] = []
    rows, separator = read_rows(path, dialect, notes)
    top, has_header = _top(rows, named, dialect.skip_rows is not None)
    if top:
        notes.append(f"Lines above the table are left out: {top}. --skip-rows sets their number.")
    body = _without_remarks(rows, top + has_header, notes)
    if not len(body):
        raise FormatError(f"{path} has a header and no rows. {_LAYOUT}")
    header = _header(rows[top], int(rows.widths[body[0]])) if has_header else []
    if separator:
        header = header or [""] * rows.widths[body[:SNIFFED]].max()
        _check_widths(path, rows, body, len(header), separator)
    else:  # a sheet's rows end at their last value
        header += [""] * (rows.widths[body].max() - len(header))
    kept = [k for k, name in enumerate(header) if name or "".join(rows.column(k, body)).strip()]
    sample = {cell for row in body[:2000] for cell in rows[row]}
    return Table(
        path,
        [header[k] or str(k + 1) for k in kept],
        lambda k: rows.column(kept[k], body),
        rows.lines[body],
        dialect,
        shown_decimal(sample),
        separator != ";" and not any("," in x and looks_like_value(x) for x in sample),
        has_header,
        notes,
    )


def _loose(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name)).casefold()


def _is_data(row: list[str]) -> bool:
    return any(map(looks_like_value, row))


def _top(rows: Rows, named: str | None, told: bool) -> tuple[int, bool]:
    """The table's first row, and whether that is a header.

    The header is the row that holds the known name. Failing that, it is the fullest of the rows
    above the first full row of values, counting only those below the last empty line.
    """
    head = [rows[k] for k in range(1 if told else min(len(rows), SNIFFED))]
    filled = [sum(bool(cell.strip()) for cell in row) for row in head]
    usual = sorted(filled)[len(filled) // 2]
    full = [k for k, count in enumerate(filled) if count >= max(usual - 1, min(usual, 2))]
    for k in full if named else ():
        if _loose(named or "") in (_loose(cell.lstrip("#")) for cell in head[k]):
            return k, True
    first = next((k for k in full if _is_data(head[k])), full[0] + 1)
    if not (above := [k for k in full if k < first]):
        return next(k for k, row in enumerate(head) if _is_data(row)), False
    apart = [k for k in above[1:] if rows.lines[k] > rows.lines[k - 1] + 1]
    return max((k for k in above if k >= max(apart, default=0)), key=lambda k: len(head[k])), True


def _header(row: list[str], width: int) -> list[str]:
    """NumPy starts it with '#'."""
    row = row[1:] if row[0] == "#" and len(row) > width else [row[0].lstrip("#"), *row[1:]]
    return [" ".join(name.split()) for name in row]


def _without_remarks(rows: Rows, start: int, notes: list[str]) -> np.ndarray:
    """The rows from `start` on, less comments, a row of units, and a footer such as a source."""

    def lone(row: list[str]) -> bool:
        return not "".join(row[1:]).strip() and not _is_data(row[:1])

    end = len(rows)
    while end > start + 1 and lone(rows[end - 1]):
        end -= 1
    end = next((k for k in range(end, len(rows)) if _REMARK.search(rows[k][0])), len(rows))
    body = np.arange(start, end)
    commented = (k for k, cell in enumerate(rows.column(0, body), start) if cell.startswith("# "))
    remarks = [k for k in commented if lone(rows[k])]
    if len(body) > 1 and len(rows[start]) > 1 and all(map(_UNIT.fullmatch, rows[start])):
        remarks.append(start)
    if count := len(remarks) + len(rows) - end:
        line = rows.lines[min([*remarks, end])]
        notes.append(f"Lines left out as remarks or units: {count}, from line {line}.")
    return np.setdiff1d(body, remarks, assume_unique=True)


def _check_widths(path: Path, rows: Rows, body: np.ndarray, width: int, separator: str) -> None:
    """A file cut short, or a row with a cell too many, would shift or lose values in silence."""
    least = min(Counter(rows.widths[body[:SNIFFED]]).most_common(1)[0][0], width)
    for k in body[rows.widths[body] != width]:
        if "".join((row := rows[k])[width:]).strip() or (len(row) < least and separator != "\t"):
            hint = " Are decimal commas left unquoted?" * (separator == "," and len(row) > width)
            raise FormatError(
                f"{path}, line {rows.lines[k]}: it has {len(row)} cell{'s' * (len(row) > 1)}, and "
                f"the table has {width} columns.{hint} If the table starts lower down or is cut "
                "differently, give --skip-rows or --separator."
            )
