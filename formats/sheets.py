"""The rows of a workbook's sheet, as text."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import iterparse

from .errors import FormatError
from .text import MOST_BYTES, check_limit


def sheet_rows(
    path: Path, content: bytes, name: str | None, notes: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """Each with its number, and with the values that formulas last had."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(x.file_size for x in archive.infolist())
        check_limit(path, size, MOST_BYTES, "bytes unpacked")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        if (sheet := _choose(path, book.worksheets, name, notes)) is not None:
            notes += _unseen(sheet)
            yield from _rows(sheet)
    except FormatError:
        raise
    except Exception as error:  # zip, zlib, XML and openpyxl each have their own
        raise FormatError(f"{path} is damaged, or is not an xlsx file ({error}).") from error


def _choose(path: Path, sheets: list[Any], name: str | None, notes: list[str]) -> Any:
    """By name, or by number from 1; by default, the first visible one that holds anything."""
    if name is None:
        filled = [x for x in sheets if x.sheet_state == "visible" and next(_rows(x), None)]
        if len(filled) > 1:
            others = ", ".join(f"'{x.title}'" for x in filled[1:12])
            notes.append(f"The sheet is '{filled[0].title}'; --sheet picks another: {others}.")
        return next(iter(filled), None)
    named = {str(k): x for k, x in enumerate(sheets, 1)}
    named |= {x.title.strip().casefold(): x for x in sheets}
    if (key := name.strip().casefold()) not in named:
        listed = ", ".join(f"'{x.title}'" for x in sheets[:40])
        raise FormatError(f"{path} has no sheet '{name}'. Its sheets are {listed}.")
    return named[key]


def _rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if filled := [k for k, cell in enumerate(row) if cell not in (None, "")]:
            yield number, [_text(x) for x in row[: filled[-1] + 1]]


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta) and cell.days >= 0:
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    text = "" if cell is None else str(cell)
    # A true number must not look as if its point set thousands apart.
    return text + "0" * bool(isinstance(cell, float) and re.fullmatch(r"-?\d{1,3}\.\d{3}", text))


def _unseen(sheet: Any) -> list[str]:
    """Notes on hidden rows and on formulas without a value, which openpyxl's stream omits."""
    hidden, blank = [], []
    with sheet._get_source() as source:
        for _, node in iterparse(source):
            if node.tag.endswith("}row"):
                if node.get("hidden") in ("1", "true") and any(map(len, node)):
                    hidden.append(node.get("r"))
                for cell in node:
                    parts = {part.tag.rpartition("}")[2]: part.text for part in cell}
                    if "f" in parts and not parts.get("v") and cell.get("t") != "str":
                        blank.append(cell.get("r"))
                node.clear()
    found = {
        "Rows that are hidden in the sheet are read like the others: {}, from row {}.": hidden,
        "Formulas with no stored value count as missing: {}, from cell {}. To store their values, "
        "open the workbook in a spreadsheet and save it.": blank,
    }
    return [text.format(len(places), places[0]) for text, places in found.items() if places]
