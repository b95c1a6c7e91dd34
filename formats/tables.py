"""Read a table from CSV, TSV or xlsx. Cells stay text until a column is asked for."""

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import cells
from .cells import Column, Spelling
from .errors import FormatError

MOST_ROWS = 20_000_000
_SNIFFED = 200  # lines from which the separator and the header are found

Rows = list[tuple[int, list[str]]]  # each with its line number


@dataclass(frozen=True)
class Table:
    """`lines` gives each row's line in the file. Names match whatever their case and spacing."""

    path: Path
    names: list[str]
    columns: list[Sequence[str]]
    lines: Sequence[int]
    spelling: Spelling
    has_header: bool = True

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
            self.path, self.names[found[0]], self.columns[found[0]], self.lines, self.spelling
        )


def read_rows(path: Path) -> Rows:
    """Those that hold anything, with no guess at a header."""
    return _rows(path)[0]


def _rows(path: Path) -> tuple[Rows, str]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise FormatError(f"Cannot read {path}: {error.strerror}.") from error
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise FormatError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        rows, separator = _sheet(path, content), ""
    else:
        rows, separator = _delimited(path, _decode(path, content))
    rows = [(n, row) for n, row in rows if "".join(row).strip()]
    if not rows:
        raise FormatError(f"{path} is empty.")
    return rows, separator


def read_table(
    path: Path, decimal: str | None = None, date_order: str | None = None, named: str | None = None
) -> Table:
    """`decimal` ("point" or "comma") and `date_order` ("dmy" or "mdy") settle what is ambiguous.

    A column that is known to be `named` finds the header, even one with numbers in it.
    """
    rows, separator = _rows(path)
    header, body = _split(rows)
    if named and _loose(named) not in map(_loose, header or ()):
        for index, (_, row) in enumerate(rows[:10]):
            if len(row) > 1 and _loose(named) in map(_loose, row):
                header, body = row, rows[index + 1 :]
                break
    if not body:
        raise FormatError(f"{path} has a header and no rows.")
    width = len(header) if header else max(len(row) for _, row in body[:_SNIFFED])
    columns = _columns(path, body, width, separator)
    names = [" ".join(name.split()) for name in header or [""] * width]
    kept = [i for i in range(width) if names[i] or any(cell.strip() for cell in columns[i])]
    columns = [columns[i] for i in kept]
    spelling = Spelling(
        decimal or cells.usual_decimal(columns, separator), date_order, bool(decimal)
    )
    lines = [line for line, _ in body]
    return Table(
        path, [names[i] or str(i + 1) for i in kept], columns, lines, spelling, bool(header)
    )


def _loose(name: str) -> str:
    return re.sub(r"[\s_]+", "", name).casefold()


def _decode(path: Path, content: bytes) -> str:
    start = content[:400]
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif start.count(0) > len(start) / 4:
        encodings = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "cp1252", "latin-1"]
    for encoding in encodings:
        try:
            text = content.decode(encoding).rstrip("\x1a")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise FormatError(f"{path} is not a table: it is neither CSV or TSV text, nor xlsx.")


def _delimited(path: Path, text: str) -> tuple[Rows, str]:
    lines = io.StringIO(text, newline="").readlines()
    if len(lines) > MOST_ROWS:
        raise FormatError(f"{path} has {len(lines):,} lines; the limit is {MOST_ROWS:,}.")
    if lines and (told := re.match(r'"?sep=(.)', lines[0])):  # Excel's hint
        separator, lines[0] = told[1], ""
    else:
        separator = _separator([line for line in lines[:_SNIFFED] if line.strip()])
    reader, rows, start = _reader(lines, separator, strict=True), [], 1
    try:
        for row in reader:
            rows.append((start, row))
            start = reader.line_num + 1
    except csv.Error as error:
        raise FormatError(
            f"{path}, line {start}: a quote is not closed properly ({error})."
        ) from error
    return rows, separator


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    elif strict:  # spaces after a closing quote are no fault
        padding = re.compile(f'" +(?=[{re.escape(separator)}\r\n]|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _separator(lines: list[str]) -> str:
    """The one that cuts the most lines alike. A comma may be a decimal mark, so it comes late."""
    scores = {}
    for separator in "\t;|, ":
        try:
            widths = Counter(len(row) for row in _reader(lines, separator) if len(row) > 1)
        except csv.Error:
            continue
        scores[separator] = max(widths.values(), default=0)
    plausible = [s for s in "\t;|," if scores.get(s, 0) >= 0.8 * max(scores.values()) > 0]
    header_splits = bool(lines) and len(lines[0].split()) > 1 and not _is_data([lines[0]])
    spaced = scores.get(" ", 0) > len(lines) / 2 and (header_splits or "," not in "".join(lines))
    return plausible[0] if plausible else " " if spaced else ","


def _sheet(path: Path, content: bytes) -> Rows:
    """The first visible sheet that holds anything, with the values that formulas last had."""
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
            sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
            rows = [
                (number, ["" if cell is None else str(cell) for cell in row])
                for number, row in enumerate(sheet.iter_rows(values_only=True), 1)
            ]
            if any(any(row) for _, row in rows):
                width = max(len(row) for _, row in rows)
                return [(number, row + [""] * (width - len(row))) for number, row in rows]
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, TypeError, ValueError) as error:
        raise FormatError(f"{path} is damaged, or is not an xlsx file ({error}).") from error
    return []


def _split(rows: Rows) -> tuple[list[str] | None, Rows]:
    """The header, if there is one, and the rows below it. Titles above it are dropped."""
    filled = [sum(bool(cell.strip()) for cell in row) for _, row in rows[:_SNIFFED]]
    usual = sorted(filled)[len(filled) // 2]
    wide = [i for i, count in enumerate(filled) if count >= max(usual - 1, min(usual, 2))]
    first_data = next((i for i in wide if _is_data(rows[i][1])), None)
    above = [i for i in wide if first_data is None or i < first_data]
    if not above:
        first = next(i for i, (_, row) in enumerate(rows) if _is_data(row))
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


def _is_data(row: list[str]) -> bool:
    return any(cells.looks_like_value(cell) for cell in row)


def _columns(path: Path, body: Rows, width: int, separator: str) -> list[Sequence[str]]:
    # A file cut short, or a row with a cell too many, would shift or lose values in silence.
    least = min(Counter(len(row) for _, row in body[:_SNIFFED]).most_common(1)[0][0], width)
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
