"""Read lists of neighbours: a table of pairs, or a GAL or GWT file."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .dialect import Dialect
from .errors import FormatError
from .ids import plain_id
from .rows import Rows, read_rows
from .text import decode, read_bytes

_PAIRS = ("id_a id_b", "from to", "source target", "focal neighbor", "i j", "a b", "id1 id2")
# The number of areas; or a zero, that number, the layer, and the column of ids.
_HEADER = re.compile(r"""(?:0\s+)?(\d+)(?:\s+\S.*?\s+(?:"([^"]+)"|([^\s"]+))|\s+\S+)?""")


class Neighbours(NamedTuple):
    """`edges` maps each id to a list of ids, or holds pairs. `column` names the ids."""

    edges: Any
    column: str | None = None


def is_weights_file(path: Path) -> bool:
    return path.suffix.lower() in (".gal", ".gwt")


def read_neighbours(
    path: Path, ids: Collection[str], dialect: Dialect, notes: list[str]
) -> Neighbours:
    if not is_weights_file(path):
        return Neighbours(_pairs(path, read_rows(path, dialect, notes)[0], ids))
    kind, text = path.suffix[1:].upper(), decode(path, read_bytes(path), dialect.encoding, notes)
    first, *rest = re.split(r"[\r\n]", text.strip(), maxsplit=1)
    if not (header := _HEADER.fullmatch(first.strip())):
        raise FormatError(
            f"{path} is not a {kind} file: its first line should give the number of areas."
        )
    read = _gal if kind == "GAL" else _gwt
    return Neighbours(read(path, "".join(rest), int(header[1])), header[2] or header[3])


def _pairs(path: Path, rows: Rows, ids: Collection[str]) -> np.ndarray:
    known = set(map(plain_id, ids))
    cells = [(line, [cell.strip() for cell in rows[k]]) for k, line in enumerate(rows.lines)]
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


def _gwt(path: Path, text: str, areas: int) -> np.ndarray:
    """Each line has two ids and a distance or a weight. An island has no line."""
    rows = [line.split() for line in text.splitlines() if line.strip()]
    for row in (row for row in rows if len(row) != 3):
        raise FormatError(f"{path} is damaged: '{' '.join(row)}' is not two ids and a weight.")
    pairs = np.array(rows, object).reshape(-1, 3)[:, :2]
    if (listed := len(set(pairs.ravel()))) > areas:
        raise FormatError(f"{path} is damaged: it promises {areas} areas, and lists {listed}.")
    return pairs


def _gal(path: Path, text: str, areas: int) -> dict[str, list[str]]:
    words, found, at = re.findall(r"[^ \t\r\n]+", text), {}, 0
    while at < len(words):
        name, count = [*words[at : at + 2], ""][:2]
        if not count.isdecimal() or at + 2 + int(count) > len(words) or name in found:
            problem = "is listed twice" if name in found else "lacks its count or its neighbours"
            raise FormatError(f"{path} is damaged: area '{name}' {problem}.")
        found[name], at = words[at + 2 : at + 2 + int(count)], at + 2 + int(count)
    if len(found) != areas:
        raise FormatError(f"{path} is damaged: it promises {areas} areas, and lists {len(found)}.")
    return found
