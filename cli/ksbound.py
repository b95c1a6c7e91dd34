"""`hedgerow ksbound`."""

import argparse
import importlib.util
from pathlib import Path
from typing import Any

import numpy as np

from ..formats import maps
from ..formats.ids import respellings
from ..formats.neighbours import read_neighbours
from ..formats.output import write_table
from ..formats.tables import Table, read_table
from .options import UsageError, add_decimal, at_least, from_zero, share
from .running import Answers, fit_and_write, output_folder

NAME = "ksbound"
HELP = "between which neighbouring areas does risk jump?"

_FILES = ("areas.csv", "edges.csv", "boundaries.csv", "coefficients.csv")
_DRAWN = ("areas.geojson", "edges.geojson")

_FAMILIES = ("poisson", "binomial", "gaussian", "negative-binomial")
_SIZES = {"expected": "expected counts", "population": "what they scale with", "trials": "binomial"}
_AREAS = ("fitted", "lower", "upper", "p_exceed")
_EDGES = ("id_a", "id_b", "p_differ", "p_differ_prior", "p_jump")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("areas", type=Path, metavar="AREAS", help="a table, or a map file with the columns")
    add("--response", required=True, metavar="COL", help="counts, or Gaussian measurements")
    add("--id", metavar="COL", help="default: 'id', or else a table's first column")
    add("--edges", type=Path, metavar="FILE", help="two columns of ids, or a GAL file")
    add("--map", type=Path, metavar="FILE", help="GeoJSON, a shapefile or a GeoPackage")
    add("--map-id", metavar="COL", help="the map's ids (default: the column named like --id)")
    add("--contiguity", choices=("queen", "rook"), default="queen", help="default: queen")
    add("--snap", type=from_zero, metavar="DISTANCE", help="the widest gap between neighbours")
    add("--covariates", type=_names, default=[], metavar="A,B", help="columns of numbers")
    add("--categorical", type=_names, default=[], metavar="A,B", help="columns of categories")
    add("--family", choices=_FAMILIES, default="poisson", help="default: poisson")
    sizes = parser.add_mutually_exclusive_group()
    for name, meaning in _SIZES.items():
        sizes.add_argument(f"--{name}", metavar="COL", help=meaning)
    add(
        "--jump",
        type=from_zero,
        metavar="SIZE",
        help="on the log scale for counts (default: 0.405)",
    )
    add("--fdr", type=share, default=0.05, metavar="Q", help="of listed boundaries (default: 0.05)")
    add("--sampler", choices=("auto", "truncated", "untruncated"), default="auto")
    add("--sticks", type=at_least(1), metavar="J", help="default: by the truncation's error bound")
    add_decimal(parser)


def run(args: argparse.Namespace) -> int:
    if args.map_id and not args.map:
        raise UsageError("--map-id names a column of --map, which was not given.")
    if not (args.edges or args.map or maps.is_map(args.areas)):
        raise UsageError(
            "The areas need neighbours. Give --edges or --map, or a map file as AREAS."
        )
    folder, shapes = (
        output_folder(
            args, args.areas.stem, _FILES + _DRAWN * bool(args.map or maps.is_map(args.areas))
        ),
        None,
    )
    if maps.is_map(args.areas):
        shapes = maps.read_map(args.areas)
        table = maps.attributes(shapes, args.areas, args.decimal)
    else:
        table = read_table(args.areas, args.decimal, named=args.response)
        table.refuse_total()
        maps.check_areas(args.areas, len(table.lines))
    id_name, ids, notes = _ids(table, args, is_map=shapes is not None)
    ids, where = _neighbourhood(args, id_name, ids, shapes, notes)

    sizes = {role: getattr(args, role) for role in _SIZES if getattr(args, role)}
    numeric = [name for name in args.covariates if name not in args.categorical]
    columns: dict[str, Any] = {name: table.column(name).categories() for name in args.categorical}
    for name in (args.response, *sizes.values(), *numeric):
        hint = ". If it holds categories, give it to --categorical" * (name in numeric)
        columns[name] = table.column(name).numbers(hint)

    import pandas as pd

    from ..models import ksbound

    options = {n: getattr(args, n) for n in ("response", "categorical", "family", "sticks")}
    key = id_name if id_name not in columns else f"{id_name} (as id)"
    frame = pd.DataFrame(columns | {key: ids})
    data = ksbound.prepare(frame, id=key, covariates=numeric, **where, **sizes, **options)
    how, asked = {"sampler": args.sampler}, {"jump": args.jump, "fdr": args.fdr}
    return fit_and_write(ksbound, data, args, folder, _write, table.notes + notes, how, asked)


def headline(summary: dict[str, Any]) -> dict[str, Any]:
    return {name: summary[name] for name in ("areas", "edges", "boundaries") if name in summary}


def demo(args: argparse.Namespace) -> int:
    package = importlib.util.find_spec("libpysal")
    if package is None or package.origin is None:
        raise UsageError("The demo needs libpysal: pip install libpysal (hedgerow's extra 'geo').")
    counties = maps.read_map(Path(package.origin).parent / "examples" / "sids2" / "sids2.shp")
    folder = output_folder(args, "demo", (*_FILES, *_DRAWN))

    from ..models import ksbound

    counties["sudden infant deaths"] = counties["SID74"] + counties["SID79"]
    counties["births"] = counties["BIR74"] + counties["BIR79"]
    counties = counties.set_crs("EPSG:4267", allow_override=True)
    data = ksbound.prepare(
        counties, response="sudden infant deaths", population="births", id="NAME"
    )
    source = "The data are North Carolina's counties in 1974–84 (Cressie, 1993), from libpysal."
    return fit_and_write(ksbound, data, args, folder, _write, [source], asked={"fdr": 0.2})


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _ids(table: Table, args: argparse.Namespace, is_map: bool) -> tuple[str, list[str], list[str]]:
    """The id column's name, the ids, and notes."""
    name = args.id or next((n for n in ("id", args.map_id) if n and table.find(n)), None)
    if name:
        return table.column(name).name, table.column(name).text(), []
    if is_map and not (args.edges or args.map):
        note = "Areas are numbered from 0, in the file's order. Name a column of ids with --id."
        return "id", [str(row) for row in range(len(table.lines))], [note]
    first = table.column(table.names[0])
    if is_map or first.name == table.column(args.response).name:
        raise UsageError(f"Areas are matched by id. Name the ids of {table.path} with --id.")
    return first.name, first.text(), [f"The ids are the first column, '{first.name}'."]


def _neighbourhood(
    args: argparse.Namespace, id_name: str, ids: list[str], shapes: Any, notes: list[str]
) -> tuple[list[str], dict[str, Any]]:
    """The ids, and the arguments of `prepare` that give neighbours, all spelt in one way."""
    edges = read_neighbours(args.edges, ids) if args.edges else None
    shapes, map_id, map_ids = _read_map(args, id_name) if args.map else (shapes, "id", ids)
    listed = [] if edges is None else [*edges] if isinstance(edges, dict) else edges.ravel()
    full = respellings(ids, map_ids, listed)
    if changed := [(old, new) for old, new in full.items() if old != new]:
        old, new = min(changed)
        notes.append(
            f"The files spell {len(changed)} ids differently: '{old}' is taken as '{new}'."
        )

    def respelt(texts: Any) -> list[str]:
        return [full.get(text, text) for text in map(str, texts)]

    if isinstance(edges, dict):
        edges = dict(zip(respelt(edges), map(respelt, edges.values()), strict=True))
    elif edges is not None:
        edges = np.array([respelt(pair) for pair in edges], object)
    where = {"edges": edges, "contiguity": args.contiguity, "snap": args.snap}
    if shapes is not None:
        polygons = shapes[[shapes.active_geometry_name]].assign(**{map_id: respelt(map_ids)})
        where |= {"map": polygons, "map_id": map_id}
    return respelt(ids), where


def _read_map(args: argparse.Namespace, id_name: str) -> tuple[Any, str, list[str]]:
    """The polygons, the name of their id column, and their ids."""
    shapes = maps.read_map(args.map)
    table = maps.attributes(shapes, args.map, None)
    name = args.map_id or next((n for n in (id_name, "id") if table.find(n)), None)
    if name is None:
        listed = ", ".join(f"'{own}'" for own in table.names[:40])
        raise UsageError(f"Name the ids of {args.map} with --map-id. Its columns are {listed}.")
    return shapes, table.column(name).name, table.column(name).text()


def _write(folder: Path, result: Any, summary: Any) -> Answers:
    from ..models.ksbound.layout import origin_of
    from ..models.ksbound.report import facts, ranked, report

    areas = {"id": summary["area"].values} | {name: summary[name].values for name in _AREAS}
    edges = {name: summary[name].values for name in _EDGES}
    more = {name: summary[name].values for name in ("difference", "boundary")}
    listed = ranked(summary)[: more["boundary"].sum()]
    ends = {"mean": "", "sd": "_sd", "lower": "_lower", "upper": "_upper"}
    coefficients = {name: summary[f"estimate{end}"].values for name, end in ends.items()}
    write_table(folder / "areas.csv", areas)
    write_table(folder / "edges.csv", edges)
    found = edges | {"difference": more["difference"]}
    write_table(folder / "boundaries.csv", {name: x[listed] for name, x in found.items()})
    write_table(folder / "coefficients.csv", {"name": summary["coefficient"].values} | coefficients)
    if shapes := origin_of(result).shapes:
        polygons, borders = shapes.geometries()
        areas["effect"] = summary["effect"].values
        maps.write_map(folder / "areas.geojson", areas, polygons, shapes.crs)
        maps.write_map(folder / "edges.geojson", edges | more, borders, shapes.crs)
    return Answers(report(result, summary), facts(result, summary))
