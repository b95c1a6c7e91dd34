"""Cut CSV, TSV or xlsx into rows of text."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .cells import looks_like_value
from .errors import FormatError

MOST_ROWS, MOST_BYTES, MOST_CELLS = 20_000_000, 2_000_000_000, 100_000_000
SNIFFED = 200  # lines from which the separator and the header are found

Rows = list[tuple[int, list[str]]]  # each with its line number


def read_rows(path: Path) -> tuple[Rows, str]:
    """Those that hold anything, with no guess at a header; and their separator."""
    try:
        _check(path, path.stat().st_size, MOST_BYTES, "bytes")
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


def _check(path: Path, count: int, most: int, noun: str) -> None:
    if count > most:
        raise FormatError(f"{path} is too large: {count:,} {noun} or more; the limit is {most:,}.")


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
    _check(path, max(text.count("\n"), text.count("\r")) - 1, MOST_ROWS, "rows")
    _check(path, max(map(text.count, ",;\t")), MOST_CELLS, "cells")
    lines = io.StringIO(text, newline="").readlines()
    if lines and lines[0].startswith("```"):  # pasted from Markdown
        lines = ["" if line.startswith("```") else line for line in lines]
    if lines and (told := re.match(r'"?sep=(.)', lines[0])):  # Excel's hint
        separator, lines[0] = told[1], ""
    else:
        separator = _separator([line for line in lines[:SNIFFED] if line.strip()])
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
    header_splits = bool(lines) and len(lines[0].split()) > 1 and not is_data([lines[0]])
    spaced = scores.get(" ", 0) > len(lines) / 2 and (header_splits or "," not in "".join(lines))
    if (
        len(lines) > 1
        and len(lines[0].split()) == 1
        and all(looks_like_value(x) for x in lines[1:])
    ):
        spaced = False  # one column, of such as 15 Jan 2024
    return plausible[0] if plausible else " " if spaced else ","


def _sheet(path: Path, content: bytes) -> Rows:
    """The first visible sheet that holds anything, with the values that formulas last had."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check(path, sum(x.file_size for x in archive.infolist()), MOST_BYTES, "bytes unpacked")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
            sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
            rows, width = [], 0
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                if filled := [k for k, cell in enumerate(row) if cell is not None]:
                    rows.append((number, [_text(x) for x in row[: filled[-1] + 1]]))
                    width = max(width, filled[-1] + 1)
                    _check(path, width * len(rows), MOST_CELLS, "cells")
                _check(path, number, MOST_ROWS, "rows")
            if any(any(row) for _, row in rows):
                return [(number, row + [""] * (width - len(row))) for number, row in rows]
    except FormatError:
        raise
    except Exception as error:  # zip, zlib, XML and openpyxl each have their own
        raise FormatError(f"{path} is damaged, or is not an xlsx file ({error}).") from error
    return []


def _text(cell: Any) -> str:
    """A true number must not look as if its point set thousands apart."""
    text = "" if cell is None else str(cell)
    return text + "0" * bool(isinstance(cell, float) and re.fullmatch(r"-?\d{1,3}\.\d{3}", text))


def is_data(row: list[str]) -> bool:
    return any(looks_like_value(cell) for cell in row)
