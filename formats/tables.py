"""Read a table from CSV, TSV or xlsx. Cells stay text until a column is asked for."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from . import cells
from .cells import Column, Spelling
from .errors import FormatError
from .rows import SNIFFED, Rows, is_data, read_rows

_UNIT = re.compile(r"\s*(-?|[(\[]\D.*[)\]])\s*")
_TOTAL = re.compile(r"(?i)\s*(grand )?(total|sum|mean|average)s?:?\s*")


@dataclass(frozen=True)
class Table:
    """`lines` gives each row's line in the file. Names match whatever their case and spacing.

    `notes` grows as columns are read, by what was assumed about them.
    """

    path: Path
    names: list[str]
    columns: list[Sequence[str]]
    lines: Sequence[int]
    spelling: Spelling
    has_header: bool = True
    notes: list[str] = field(default_factory=list)

    def find(self, name: str) -> list[int]:
        exact = [i for i, own in enumerate(self.names) if own == name]
        return exact or [i for i, own in enumerate(self.names) if _loose(own) == _loose(name)]

    def column(self, name: str) -> Column:
        found = self.find(name)
        if len(found) != 1:
            problem = "no column" if not found else f"{len(found)} columns named"
            listed = ", ".join(f"'{own}'" for own in self.names[:40])
            raise FormatError(f"{self.path} has {problem} '{name}'. Its columns are {listed}.")
        return Column(
            self.path,
            self.names[found[0]],
            self.columns[found[0]],
            self.lines,
            self.spelling,
            self.notes,
        )

    def refuse_total(self) -> None:
        for own in self.columns:
            if _TOTAL.fullmatch(own[-1]):
                raise FormatError(
                    f"{self.path}, line {self.lines[-1]}: the row '{own[-1].strip()}' sums up the "
                    "others, and is no part of the data. Remove it."
                )


def read_table(
    path: Path, decimal: str | None = None, date_order: str | None = None, named: str | None = None
) -> Table:
    """`decimal` ("point" or "comma") and `date_order` ("dmy" or "mdy") settle what is ambiguous.

    A column that is known to be `named` finds the header, even one with numbers in it.
    """
    rows, separator = read_rows(path)
    header, body = _split(rows)
    if named and _loose(named) not in map(_loose, header or ()):
        for index, (_, row) in enumerate(rows[:10]):
            if len(row) > 1 and _loose(named) in map(_loose, row):
                header, body = row, rows[index + 1 :]
                break
    body, notes = _without_remarks(body)
    if not body:
        raise FormatError(f"{path} has a header and no rows.")
    width = len(header) if header else max(len(row) for _, row in body[:SNIFFED])
    columns = _columns(path, body, width, separator)
    names = [" ".join(name.split()) for name in header or [""] * width]
    kept = [i for i in range(width) if names[i] or any(cell.strip() for cell in columns[i])]
    columns = [columns[i] for i in kept]
    spelling = Spelling(
        decimal or cells.usual_decimal(columns, separator), date_order, bool(decimal)
    )
    lines = [line for line, _ in body]
    return Table(
        path, [names[i] or str(i + 1) for i in kept], columns, lines, spelling, bool(header), notes
    )


def _loose(name: str) -> str:
    return re.sub(r"[\s_]+", "", name).casefold()


def _split(rows: Rows) -> tuple[list[str] | None, Rows]:
    """The header, if there is one, and the rows below it. Titles above it are dropped."""
    filled = [sum(bool(cell.strip()) for cell in row) for _, row in rows[:SNIFFED]]
    usual = sorted(filled)[len(filled) // 2]
    wide = [i for i, count in enumerate(filled) if count >= max(usual - 1, min(usual, 2))]
    first_data = next((i for i in wide if is_data(rows[i][1])), None)
    above = [i for i in wide if first_data is None or i < first_data]
    if not above:
        first = next(i for i, (_, row) in enumerate(rows) if is_data(row))
        return None, rows[first:]
    # A title may be as wide as the header; then a gap or a narrower row sets it apart.
    index = above[0]
    for later in above[1:4]:
        apart = rows[later][0] > rows[index][0] + 1 and later + 1 == first_data
        if apart or filled[later] > filled[index] + 1 or len(rows[later][1]) > len(rows[index][1]):
            index = later
    header = list(rows[index][1])
    header[0] = header[0].lstrip("#")  # as NumPy writes it
    if not header[0] and rows[index][1][0] == "#" and len(header) > len(rows[-1][1]):
        header = header[1:]
    return header, rows[index + 1 :]


def _without_remarks(body: Rows) -> tuple[Rows, list[str]]:
    """Comments, a row of units, and sentences below the table, such as its source."""

    def lone(row: list[str]) -> bool:
        return not "".join(row[1:]).strip() and not is_data(row)

    end = len(body)
    while end > 1 and lone(last := body[end - 1][1]) and re.search(r": ?\w|^\*|(\w+ ){3}", last[0]):
        end -= 1
    remarks = {line for line, row in body[:end] if row[0].startswith("# ") and lone(row)}
    if len(body) > 1 and len(body[0][1]) > 1 and all(map(_UNIT.fullmatch, body[0][1])):
        remarks.add(body[0][0])
    if not (remarks := remarks | {line for line, _ in body[end:]}):
        return body, []
    note = f"Lines left out as remarks or units: {len(remarks)}, from line {min(remarks)}."
    return [x for x in body if x[0] not in remarks], [note]


def _columns(path: Path, body: Rows, width: int, separator: str) -> list[Sequence[str]]:
    # A file cut short, or a row with a cell too many, would shift or lose values in silence.
    least = min(Counter(len(row) for _, row in body[:SNIFFED]).most_common(1)[0][0], width)
    for line, row in body:
        if len(row) != width:
            if "".join(row[width:]).strip() or (len(row) < least and separator != "\t"):
                hint = " Are decimal commas left unquoted?" * (
                    separator == "," and len(row) > width
                )
                raise FormatError(
                    f"{path}, line {line}: it has {len(row)} cell{'s' * (len(row) > 1)}, and the "
                    f"table has {width} columns.{hint}"
                )
            row[:] = (row + [""] * width)[:width]
    return [[row[i] for _, row in body] for i in range(width)]
