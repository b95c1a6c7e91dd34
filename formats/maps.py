"""Maps in and out: polygon files, by GeoPandas."""

import codecs
import importlib
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .dialect import Dialect
from .errors import FormatError
from .tables import Table
from .text import check_limit

_SUFFIXES = (".geojson", ".json", ".topojson", ".shp", ".gpkg", ".fgb", ".zip")
MOST_AREAS, MOST_BYTES = 100_000, 500_000_000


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
    """A GeoDataFrame, from the file's one layer of polygons. The features' ids are a column."""
    if not path.is_file():  # GDAL would take other text for an address
        raise FormatError(f"Cannot read {path}: there is no such file.")
    _check_kind(path)
    check_limit(path, path.stat().st_size, MOST_BYTES, "bytes")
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
            info = geo_package("pyogrio").read_info(path.absolute(), names[0])
            check_limit(path, info["features"], MOST_AREAS, "areas")
            options = {"layer": names[0], "on_invalid": "fix", "fid_as_index": True}
            frame = geopandas.read_file(path.absolute(), **options)
    except (errors.DataSourceError, errors.DataLayerError, UnicodeError) as error:
        cause = str(error).partition(";")[0]
        raise FormatError(
            f"{path} is damaged, or is not GeoJSON, a shapefile or a GeoPackage ({cause})."
        ) from error
    name, ids = info["fid_column"] or "fid", list(frame.index)
    if path.suffix.lower().endswith("json"):
        name, ids = "id", _feature_ids(path, len(frame))
    frame = frame.reset_index(drop=True)
    taken = name.casefold() in (str(own).casefold() for own in frame.columns)
    return frame if taken or ids is None else frame.assign(**{name: ids})


def _check_kind(path: Path) -> None:
    """GDAL goes by content, and some of its formats name other files, or addresses, to read."""
    starts = {".shp": b"\0\0'\n", ".gpkg": b"SQLite", ".fgb": b"fgb", ".zip": b"PK"}
    with path.open("rb") as file:
        start = file.read(4096).removeprefix(codecs.BOM_UTF8).lstrip()
    if not start.startswith(starts.get(path.suffix.lower(), b"{")):
        raise FormatError(f"{path} is damaged, or its content does not match its ending.")


def _feature_ids(path: Path, count: int) -> list[Any] | None:
    """If each has one. GDAL renumbers some, and passes over a malformed feature in silence."""

    def without_geometry(node: dict[str, Any]) -> dict[str, Any]:
        return {key: node[key] for key in ("id", "features") if key in node}

    try:
        features = json.loads(path.read_bytes(), object_hook=without_geometry)["features"]
        ids = [feature.get("id") for feature in features]
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    if len(features) != count:
        raise FormatError(
            f"{path} is damaged: only {count} of its {len(features)} features can be read. Each "
            'needs "type": "Feature".'
        )
    return None if None in ids else ids


def attributes(frame: Any, path: Path, dialect: Dialect) -> Table:
    """A map's columns as a table, whose lines are its features."""

    def text(column: Any) -> list[str]:
        whole = column.dtype.kind == "f" and (column.dropna() % 1 == 0).all()
        cells = (f"{x:.0f}" if whole else str(int(x) if isinstance(x, bool) else x) for x in column)
        return ["" if gone else cell for cell, gone in zip(cells, column.isna(), strict=True)]

    plain = frame.drop(columns=frame.active_geometry_name)
    names, lines = list(map(str, plain.columns)), range(1, len(frame) + 1)
    numeric = plain.select_dtypes("number").columns  # whose points are no user's spelling
    columns = [text(column) for _, column in plain.items()]
    for k in (names.index(str(name)) for name in numeric if dialect.decimal == "comma"):
        columns[k] = [cell.replace(".", ",") for cell in columns[k]]
    return Table(path, names, columns.__getitem__, lines, dialect, "point")


def write_package(path: Path, layers: Mapping[str, tuple[Any, Any]], crs: str) -> None:
    """A GeoPackage in the map's own coordinates, from each layer's columns and geometry."""
    for name, (columns, geometry) in layers.items():
        frame = geo_package("geopandas").GeoDataFrame(columns, geometry=geometry, crs=crs or None)
        kind = geometry[0].geom_type if len(geometry) else "MultiLineString"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            frame.to_file(path, driver="GPKG", layer=name, index=False, geometry_type=kind)


def write_map(path: Path, columns: Mapping[str, Any], geometry: Any, crs: str) -> None:
    """As GeoJSON, in longitude and latitude if the coordinate system is known."""
    frame = geo_package("geopandas").GeoDataFrame(dict(columns), geometry=geometry, crs=crs or None)
    if crs and frame.crs.geodetic_crs:
        frame = frame.to_crs("EPSG:4326")
    path.write_text(frame.to_json(drop_id=True, ensure_ascii=False) + "\n", encoding="utf-8")
