"""Cut CSV, TSV or xlsx into rows of text."""

import csv
import itertools
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .cells import looks_like_value
from .dialect import Dialect
from .errors import FormatError
from .sheets import sheet_rows
from .text import MOST_BYTES, check_limit, decode, read_bytes

MOST_ROWS, MOST_CELLS = 10_000_000, 50_000_000
SNIFFED = 200  # lines from which the separator and the header are found
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")


class Rows:
    """Those that hold anything, with their `lines` in the file and their `widths`.

    All cells lie in one list, since a list for each row would double the memory.
    """

    def __init__(self, path: Path, numbered: Iterable[tuple[int, list[str]]]) -> None:
        self._cells: list[str] = []
        lines, ends = array("q"), array("q", [0])
        for line, row in numbered:
            if "".join(row).strip():
                self._cells += row
                lines.append(line)
                ends.append(len(self._cells))
                if ends[-1] > MOST_CELLS or len(lines) > MOST_ROWS + SNIFFED:
                    check_limit(path, len(lines) - SNIFFED, MOST_ROWS, "rows")
                    check_limit(path, ends[-1], MOST_CELLS, "cells")
        if not lines:
            raise FormatError(f"{path} is empty.")
        self.lines, self.widths, self._starts = np.array(lines), np.diff(ends), np.array(ends)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, index: int) -> list[str]:
        return self._cells[self._starts[index] : self._starts[index + 1]]

    def column(self, place: int, chosen: np.ndarray) -> list[str]:
        """Of the rows with these indices. One that is too short gives an empty cell."""
        at = np.where(self.widths[chosen] > place, self._starts[chosen] + place, -1)
        return [self._cells[k] if k >= 0 else "" for k in at.tolist()]


def read_rows(path: Path, dialect: Dialect, notes: list[str]) -> tuple[Rows, str]:
    """With no guess at a header; and their separator, which is empty for a workbook."""
    content, skipped = read_bytes(path), dialect.skip_rows or 0
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise FormatError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        numbered = sheet_rows(path, content, dialect.sheet, notes)
        return Rows(path, (x for x in numbered if x[0] > skipped)), ""
    if dialect.sheet is not None:
        raise FormatError(f"--sheet names a sheet of a workbook, and {path} is not one.")
    text = decode(path, content, dialect.encoding, notes)
    del content

    def lines() -> Iterator[str]:
        """A Markdown fence, or Excel's hint at the separator, counts as an empty line."""
        rest = itertools.islice((x[0] for x in _LINE.finditer(text)), skipped, None)
        return ("\n" if re.match(r'```\w*\s*$|"?sep=."?\s*$', x) else x for x in rest)

    hint, first = re.match(r'"?sep=(.)', text), [*itertools.islice(lines(), SNIFFED)]
    separator = dialect.separator or (hint[1] if hint else _separator(first))
    breaks = max(text.count("\n"), text.count("\r"))
    check_limit(path, breaks - skipped - SNIFFED, MOST_ROWS, "rows")
    if separator != " ":  # runs of spaces are counted as they are read
        check_limit(path, text.count(separator), MOST_CELLS, "cells")
    return Rows(path, _numbered(path, _reader(lines(), separator, True), skipped)), separator


def _numbered(path: Path, reader: Any, skipped: int) -> Iterator[tuple[int, list[str]]]:
    line = skipped + 1
    try:
        for row in reader:
            yield line, row
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise FormatError(f"{path}, line {line}: a quote is not closed ({error}).") from error


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    csv.field_size_limit(MOST_BYTES)  # a cell may hold a whole polygon
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    elif strict:  # spaces after a closing quote are no fault
        padding = re.compile(f'" +(?=[{re.escape(separator)}\r\n]|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _separator(lines: list[str]) -> str:
    """The first to cut about as many lines alike as any. Commas and spaces occur within cells."""
    lines = [line[:100_000] for line in lines if line.strip()]

    def score(separator: str) -> int:
        widths = Counter(len(row) for row in _reader(lines, separator) if len(row) > 1)
        return max(widths.values(), default=0)

    if all(map(looks_like_value, lines[1:])) and len("".join(lines[:1]).split()) == 1:
        candidates = "\t;|,"  # one column, of such as 15 Jan 2024
    else:
        candidates = "\t;|, " if score(" ") > len(lines) / 2 else "\t;|,"
    scores = {separator: score(separator) for separator in candidates}
    return next((x for x in scores if scores[x] >= 0.8 * max(scores.values()) > 0), ",")
