"""`hedgerow ksbound`."""

import argparse
import importlib.util
from pathlib import Path
from typing import Any

from ..formats import maps
from ..formats.output import write_table
from .areas import periods, read_areas
from .options import UsageError, add_missing, add_table, at_least, from_zero, names, share
from .running import Answers, Work, destination, fit_and_write, noting

NAME = "ksbound"
HELP = "between which neighbouring areas does risk jump?"

_FILES = ("areas.csv", "edges.csv", "boundaries.csv", "coefficients.csv")
_DRAWN, _PACKAGE = ("areas.geojson", "edges.geojson"), "results.gpkg"

_FAMILIES = ("poisson", "binomial", "gaussian", "negative-binomial")
_SIZES = {"expected": "expected counts", "population": "what they scale with", "trials": "binomial"}
_HEADLINE = ("areas", "edges", "boundaries", "changes")
_PASSED_ON = ("response", "categorical", "family", "sticks", "equal_sizes", "fill_values", "smooth")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("areas", type=Path, metavar="AREAS", help="a table, or a map file with the columns")
    add("--response", required=True, metavar="COL", help="counts, or Gaussian measurements")
    add("--id", metavar="COL", help="default: 'id', or else a table's first column")
    add("--time", metavar="COL", help="the period, in a table with a row for each area and period")
    add("--edges", type=Path, metavar="FILE", help="two columns of ids, or a GAL or GWT file")
    add("--map", type=Path, metavar="FILE", help="GeoJSON, a shapefile or a GeoPackage")
    add("--map-id", metavar="COL", help="the map's ids (default: the column named like --id)")
    add("--contiguity", choices=("queen", "rook"), default="queen", help="default: queen")
    add("--snap", type=from_zero, metavar="DISTANCE", help="the widest gap between neighbours")
    add("--covariates", type=names, default=[], metavar="A,B", help="columns of numbers")
    add("--categorical", type=names, default=[], metavar="A,B", help="columns of categories")
    add("--family", choices=_FAMILIES, default="poisson", help="default: poisson")
    sizes = parser.add_mutually_exclusive_group()
    for name, meaning in _SIZES.items():
        sizes.add_argument(f"--{name}", metavar="COL", help=meaning)
    sizes.add_argument("--equal-sizes", action="store_true", help="counts from areas of one size")
    add(
        "--jump",
        type=from_zero,
        metavar="SIZE",
        help="a log ratio for counts: 0.405, the default, is a ratio of 1.5, and 1.5 one of 4.5",
    )
    add("--threshold", type=float, metavar="LEVEL", help="for p_exceed (default: the usual risk)")
    add("--smooth", action="store_true", help="add a smooth part, so that a gradient is no jump")
    add("--reach", choices=("any", "1"), default="any", help="1 for the paper's small clusters")
    add("--fdr", type=share, default=0.05, metavar="Q", help="of listed boundaries (default: 0.05)")
    add(
        "--sampler",
        choices=("auto", "truncated", "untruncated"),
        default="auto",
        help="for --reach 1",
    )
    add("--sticks", type=at_least(1), metavar="J", help="default: by the truncation's error bound")
    add_missing(parser)
    add_table(parser)


def run(args: argparse.Namespace) -> Work:
    if args.map_id and not args.map:
        raise UsageError("--map-id names a column of --map, which was not given.")
    if not (args.edges or args.map or maps.is_map(args.areas)):
        raise UsageError(
            "The areas need neighbours. Give --edges or --map, or a map file as AREAS."
        )
    table, id_name, ids, neighbours = read_areas(args)
    files = [*_FILES, *[_PACKAGE] * ("map" in neighbours)]
    files += ["changes.csv"] if args.time else _DRAWN * ("map" in neighbours)
    where = destination(args, args.areas, files)

    sizes = {role: getattr(args, role) for role in _SIZES if getattr(args, role)}
    numeric = [name for name in args.covariates if name not in args.categorical]
    columns: dict[str, Any] = {name: table.column(name).categories() for name in args.categorical}
    for name in (args.response, *sizes.values(), *numeric):
        hint = ". If it holds categories, give it to --categorical" * (name in numeric)
        columns[name] = table.column(name).numbers(hint)

    import pandas as pd

    from ..models import ksbound

    options = {name: getattr(args, name) for name in _PASSED_ON}
    options["reach"] = 1 if args.reach == "1" else args.reach
    if args.time:
        options["time"] = args.time + " (as time)" * (args.time in (*columns, id_name))
        columns[options["time"]] = periods(table.column(args.time))
    key = id_name if id_name not in columns else f"{id_name} (as id)"
    frame = pd.DataFrame(columns | {key: ids})
    with noting(table.notes):
        data = ksbound.prepare(frame, id=key, covariates=numeric, **neighbours, **sizes, **options)
    how = {"sampler": args.sampler}
    asked = {name: getattr(args, name) for name in ("jump", "fdr", "threshold")}
    return fit_and_write(ksbound, data, args, where, _write, table.notes, how, asked)


def headline(summary: dict[str, Any]) -> dict[str, Any]:
    return {name: summary[name] for name in _HEADLINE if name in summary}


def demo(args: argparse.Namespace) -> Work:
    package = importlib.util.find_spec("libpysal")
    if package is None or package.origin is None:
        raise UsageError("The demo needs libpysal: pip install libpysal (hedgerow's extra 'geo').")
    counties = maps.read_map(Path(package.origin).parent / "examples" / "sids2" / "sids2.shp")
    where = destination(args, None, (*_FILES, *_DRAWN, _PACKAGE))

    from ..models import ksbound

    counties["sudden infant deaths"] = counties["SID74"] + counties["SID79"]
    counties["births"] = counties["BIR74"] + counties["BIR79"]
    counties = counties.set_crs("EPSG:4267", allow_override=True)
    data = ksbound.prepare(
        counties, response="sudden infant deaths", population="births", id="NAME"
    )
    source = "The data are North Carolina's counties in 1974–84 (Cressie, 1993), from libpysal."
    return fit_and_write(ksbound, data, args, where, _write, [source], asked={"fdr": 0.2})


def _write(folder: Path, result: Any, summary: Any) -> Answers:
    from ..models.ksbound.layout import origin_of
    from ..models.ksbound.report import facts, report, tables

    found: dict[str, Any] = tables(summary)
    for name, table in found.items():
        write_table(folder / f"{name}.csv", table)
    if shapes := origin_of(result).shapes:
        polygons, borders = shapes.geometries()
        drawn = {"areas": polygons, "edges": borders, "boundaries": borders}
        layers = {n: (found[n], x[found[n].index % len(x)]) for n, x in drawn.items()}
        maps.write_package(folder / _PACKAGE, layers, shapes.crs)
        for name in ("areas", "edges") * ("changes" not in found):
            maps.write_map(folder / f"{name}.geojson", *layers[name], shapes.crs)
    return Answers(report(result, summary), facts(result, summary))
