"""Read lists of neighbours: a table of pairs, or a GAL file."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from .errors import FormatError
from .ids import plain_id
from .rows import read_rows

_PAIRS = ("id_a id_b", "from to", "source target", "focal neighbor", "i j", "a b", "id1 id2")


def read_neighbours(path: Path, ids: Collection[str]) -> Any:
    """From a GAL file, a mapping from ids to lists of ids; from any other table, pairs of ids."""
    if path.suffix.lower() == ".gal":
        return _gal(path)
    rows, known = read_rows(path)[0], set(map(plain_id, ids))
    cells = [(line, [cell.strip() for cell in row]) for line, row in rows]
    # Ids can be words, so a header is told by holding none. So are any titles above it.
    holding = (i for i, (_, row) in enumerate(cells) if known.intersection(map(plain_id, row)))
    # The header that pandas gives to unnamed columns is no edge between areas '00' and '01'.
    unnamed = cells[0][1] == ["0", "1"] and not {"0", "1"} <= {*ids} and _padded(cells[1:])
    first = next((i for i in holding if i or not unnamed), None)
    if first is None:
        raise FormatError(
            f"{path} holds none of the areas' ids, which are like '{next(iter(ids))}'. Its last "
            f"row is {','.join(cells[-1][1])}."
        )
    above = [i for i in range(first) if sum(map(bool, cells[i][1])) > 1]
    header = cells[above[0]][1] if above else []
    body = cells[above[0] + 1 if above else first :]
    chosen = _id_columns(path, header, [row for _, row in body], known)
    for line, row in body:
        if len(row) <= max(chosen) or not all(row[i] for i in chosen):
            raise FormatError(f"{path}, line {line}: an edge needs two ids.")
    return np.array([[row[i] for i in chosen] for _, row in body], object)


def _padded(rows: list[tuple[int, list[str]]]) -> bool:
    return any(re.fullmatch(r"0\d+", cell) for _, row in rows for cell in row)


def _id_columns(path: Path, header: list[str], rows: list[list[str]], known: set[str]) -> list[int]:
    names = [name.lower() for name in header]
    for pair in map(str.split, _PAIRS):
        if set(pair) <= set(names):
            return [names.index(name) for name in pair]
    filled = [i for i in range(max(map(len, rows))) if any(any(row[i : i + 1]) for row in rows)]
    if len(filled) > 2:  # beside an index or a weight
        filled = [i for i in filled if not names or any(names[i : i + 1])]
    if len(filled) > 2:
        columns = {i: {plain_id(row[i]) for row in rows if len(row) > i} for i in filled}
        filled = [i for i, own in columns.items() if len(own & known) > max(len(own) / 2, 1)]
    if len(filled) != 2:
        raise FormatError(f"{path} must have two columns of ids. Name them id_a and id_b.")
    return filled


def _gal(path: Path) -> dict[str, list[str]]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise FormatError(f"Cannot read {path}: {error.strerror}.") from error
    first, _, rest = (
        content.decode("utf-8-sig", "replace").strip().replace("\r", "\n").partition("\n")
    )
    header = re.match(r"(?:0\s+)?(\d+)(\s|$)", first)
    if not header:
        raise FormatError(
            f"{path} is not a GAL file: its first line should give the number of areas."
        )
    words, found, at = rest.split(), {}, 0
    while at < len(words):
        name, count = [*words[at : at + 2], ""][:2]
        if not count.isdecimal() or at + 2 + int(count) > len(words) or name in found:
            problem = "is listed twice" if name in found else "lacks its count or its neighbours"
            raise FormatError(f"{path} is damaged: area '{name}' {problem}.")
        found[name], at = words[at + 2 : at + 2 + int(count)], at + 2 + int(count)
    if len(found) != int(header[1]):
        raise FormatError(
            f"{path} is damaged: it promises {header[1]} areas, and lists {len(found)}."
        )
    return found
