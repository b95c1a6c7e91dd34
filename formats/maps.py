"""Maps in and out: polygon files by GeoPandas, and lists of neighbours."""

import importlib
import json
import re
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .cells import Spelling
from .errors import FormatError
from .tables import Table, read_rows

_SUFFIXES = (".geojson", ".json", ".topojson", ".shp", ".gpkg", ".fgb", ".zip")
_PAIRS = ("id_a id_b", "from to", "source target", "focal neighbor", "i j", "a b", "id1 id2")


def is_map(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES


def geo_package(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise FormatError(
            f"Map files need {name}: pip install geopandas libpysal (hedgerow's extra 'geo')."
        ) from error


def read_map(path: Path) -> Any:
    """A GeoDataFrame, from the file's one layer of polygons."""
    if not path.is_file():  # GDAL would take other text for an address
        raise FormatError(f"Cannot read {path}: there is no such file.")
    geopandas, errors = geo_package("geopandas"), geo_package("pyogrio.errors")
    if path.suffix.lower() == ".shp":
        for part in (".shx", ".dbf"):
            if not any(path.with_suffix(x).exists() for x in (part, part.upper())):
                raise FormatError(f"{path} needs {path.with_suffix(part).name} beside it.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            layers = geopandas.list_layers(path.absolute()).dropna()
            names = list(layers["name"][layers["geometry_type"].str.contains("Polygon|Unknown")])
            if len(names) != 1:
                found = (
                    f"{len(names)} layers of polygons ({', '.join(names)})"
                    if names
                    else "no polygons"
                )
                raise FormatError(f"{path} has {found}. It should have one layer of polygons.")
            frame = geopandas.read_file(path.absolute(), layer=names[0], on_invalid="fix")
    except (errors.DataSourceError, errors.DataLayerError, UnicodeError) as error:
        cause = str(error).partition(";")[0]
        raise FormatError(
            f"{path} is damaged, or is not GeoJSON, a shapefile or a GeoPackage ({cause})."
        ) from error
    if path.suffix.lower().endswith("json"):
        _check_complete(path, len(frame))
    return frame


def _check_complete(path: Path, count: int) -> None:
    """GDAL passes over a malformed feature in silence."""
    try:
        features = json.loads(path.read_bytes())["features"]
    except (KeyError, TypeError, ValueError):
        return
    if len(features) != count:
        raise FormatError(
            f"{path} is damaged: only {count} of its {len(features)} features can be read. Each "
            'needs "type": "Feature".'
        )


def attributes(frame: Any, path: Path, decimal: str | None) -> Table:
    """A map's columns as a table, whose lines are its features."""

    def text(column: Any) -> list[str]:
        whole = column.dtype.kind == "f" and (column.dropna() % 1 == 0).all()
        cells = (f"{x:.0f}" if whole else str(int(x) if isinstance(x, bool) else x) for x in column)
        return ["" if gone else cell for cell, gone in zip(cells, column.isna(), strict=True)]

    plain = frame.drop(columns=frame.active_geometry_name)
    columns = [text(column) for _, column in plain.items()]
    spelling = Spelling(decimal or "point", None)
    return Table(
        path, list(map(str, plain.columns)), list(columns), range(1, len(frame) + 1), spelling
    )


def read_neighbours(path: Path, ids: Collection[str]) -> Any:
    """From a GAL file, a mapping from ids to lists of ids; from any other table, pairs of ids."""
    if path.suffix.lower() == ".gal":
        return _gal(path)
    rows, known = read_rows(path), set(ids)
    cells = [(line, [cell.strip() for cell in row]) for line, row in rows]
    # Ids can be words, so a header is told by holding none. So are any titles above it.
    first = next((i for i, (_, row) in enumerate(cells) if known.intersection(row)), None)
    if first is None:
        raise FormatError(
            f"{path} holds none of the areas' ids, which are like '{next(iter(ids))}'. Its last "
            f"row is {','.join(cells[-1][1])}. Ids are text, so leading zeros count."
        )
    above = [i for i in range(first) if sum(map(bool, cells[i][1])) > 1]
    header = cells[above[0]][1] if above else []
    body = cells[above[0] + 1 if above else first :]
    chosen = _id_columns(path, header, [row for _, row in body], known)
    for line, row in body:
        if len(row) <= max(chosen) or not all(row[i] for i in chosen):
            raise FormatError(f"{path}, line {line}: an edge needs two ids.")
    return np.array([[row[i] for i in chosen] for _, row in body], object)


def _id_columns(path: Path, header: list[str], rows: list[list[str]], known: set[str]) -> list[int]:
    names = [name.lower() for name in header]
    for pair in map(str.split, _PAIRS):
        if set(pair) <= set(names):
            return [names.index(name) for name in pair]
    filled = [i for i in range(max(map(len, rows))) if any(any(row[i : i + 1]) for row in rows)]
    if len(filled) > 2:  # beside an index or a weight
        filled = [i for i in filled if not names or any(names[i : i + 1])]
    if len(filled) > 2:
        columns = {i: {row[i] for row in rows if len(row) > i} for i in filled}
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


def write_map(path: Path, columns: Mapping[str, Any], geometry: Any, crs: str) -> None:
    """As GeoJSON, in longitude and latitude if the coordinate system is known."""
    frame = geo_package("geopandas").GeoDataFrame(dict(columns), geometry=geometry, crs=crs or None)
    if crs and frame.crs.geodetic_crs:
        frame = frame.to_crs("EPSG:4326")
    path.write_text(frame.to_json(drop_id=True, ensure_ascii=False) + "\n", encoding="utf-8")
