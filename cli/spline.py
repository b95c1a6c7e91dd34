"""`hedgerow spline`."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from ..formats.output import write_table
from ..formats.rows import MOST_ROWS
from ..formats.tables import Table, read_table
from .options import (
    UsageError,
    add_missing,
    add_noise,
    add_table,
    at_least,
    dialect,
    example_package,
    numbers,
)
from .running import Answers, Work, destination, edited_model, fit_and_write, noting

NAME = "spline"
HELP = "what smooth curve lies under these points?"

_FILES = ("curve.csv",)
_FAMILIES = ("auto", "gaussian", "poisson", "negative-binomial", "binomial", "student")
_COLUMNS = ("weights", "trials", "exposure")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("table", type=Path, metavar="TABLE", help="a CSV, TSV or xlsx file")
    add("--x", metavar="COL", help="numbers or dates (default: 'x', or the first of two columns)")
    add("--y", metavar="COL", help="default: 'y', or the second of two columns")
    add("--weights", metavar="COL", help="inverse variances, up to a factor")
    add("--family", choices=_FAMILIES, default="auto", help="default: chosen from the data")
    add("--trials", metavar="COL", help="of which y counts the successes")
    add("--exposure", metavar="COL", help="what a count's mean is proportional to")
    add("--method", choices=("nuts", "quadrature", "reml"), default="nuts", help="default: nuts")
    add("--ends", choices=("free", "pinned"), default="free", help="default: free")
    add("--interval", type=_two_places, metavar="START,STOP", help="the x of pinned ends")
    add("--end-values", type=numbers(2), metavar="A,B", help="of pinned ends (default: 0,0)")
    places = parser.add_mutually_exclusive_group().add_argument
    places("--at", type=Path, metavar="FILE", help="a table of further x, for predictions.csv")
    places("--grid", type=at_least(2), metavar="N", help="N even x, for predictions.csv")
    add("--derivative", action="store_true", help="add the curve's slope")
    add("--peak", action="store_true", help="add the place of the curve's maximum")
    add_noise(parser)
    add_missing(parser)
    add_table(parser, dates=True)


def run(args: argparse.Namespace) -> Work:
    if (args.grid or 0) > MOST_ROWS:
        raise UsageError(f"--grid is too large: the limit is {MOST_ROWS:,} rows.")
    table = read_table(args.table, dialect(args), named=args.y or args.x)
    x_name, y_name = _choose_columns(table, args)
    x, y = table.column(x_name).numbers_or_dates(), table.column(y_name)
    values = y.numbers()
    columns = {n: table.column(own).numbers() for n in _COLUMNS if (own := getattr(args, n))}
    at = _read_places(args, x.name, table.notes) if args.at else None
    notes, has_header = table.notes, table.has_header
    y_name = y.name if has_header else "y"
    del table, y  # their text can take gigabytes
    where = destination(
        args, args.table, _FILES + ("predictions.csv",) * bool(args.at or args.grid)
    )

    import pandas as pd

    from ..models import spline
    from ..models.spline.preparation.axis import column

    given = {
        name: getattr(args, name)
        for name in ("family", "ends", "interval", "end_values", "noise", "fill_values")
    }
    y = pd.Series(values, name=y_name)
    with noting(notes):
        data = spline.prepare(x if has_header else x.rename("x"), y, **columns, **given)
    if at is not None:  # a mistake in it should not wait for the fit
        data.origin.axis.place(column("--at", at, times=True), "--at")
    how = {"method": args.method, "model": edited_model(args, spline)}
    asked = {"derivative": args.derivative, "peak": args.peak, "model": how["model"]}
    write = partial(_write, at, args.grid, zoned=hasattr(x.dtype, "tz"), model=how["model"])
    return fit_and_write(spline, data, args, where, write, notes, how, asked)


def headline(summary: dict[str, Any]) -> dict[str, Any]:
    return {
        name: summary[name]
        for name in ("points", "edf", "peak", "peak_lower", "peak_upper")
        if name in summary
    }


def demo(args: argparse.Namespace) -> Work:
    datasets = example_package("statsmodels.datasets", "statsmodels")
    where = destination(args, None, _FILES)

    from ..models import spline

    series = datasets.co2.load_pandas().data["co2"]["1962-10":"1965-11"]
    data = spline.prepare(series.index.rename("date"), series.rename("CO₂ (ppm)"))
    source = "The data are weekly CO₂ at Mauna Loa (Keeling and Whorf), from statsmodels."
    write = partial(_write, None, None, zoned=False)
    return fit_and_write(spline, data, args, where, write, [source], asked={"derivative": True})


def _two_places(text: str) -> list[Any]:
    try:
        return numbers(2)(text)
    except argparse.ArgumentTypeError:
        return [part.strip() for part in text.split(",")]  # dates, which `prepare` checks


def _choose_columns(table: Table, args: argparse.Namespace) -> tuple[str, str]:
    """By flag, by the names x and y, or as the only columns of values that are left."""
    chosen = [
        given or (name if table.find(name) else None)
        for name, given in (("x", args.x), ("y", args.y))
    ]
    taken = [
        table.column(name).name for name in (*chosen, *(getattr(args, x) for x in _COLUMNS)) if name
    ]
    if len(set(taken)) < len(taken):
        raise UsageError("--x, --y, --weights, --trials and --exposure must be different columns.")
    left = [name for name in table.names if name not in taken]
    if len(left) > chosen.count(None) > 0:
        left = [name for name in left if table.column(name).holds_values()]
    if None in chosen and len(left) != chosen.count(None):
        raise UsageError(
            f"Say which two columns of {table.path} to use with --x and --y. {table.listing()}"
        )
    x, y = (name or left.pop(0) for name in chosen)
    return x, y


def _read_places(args: argparse.Namespace, x_name: str, notes: list[str]) -> Any:
    table = read_table(args.at, dialect(args).elsewhere())
    name = table.names[0] if len(table.names) == 1 else "x" if table.find("x") else x_name
    places = table.column(
        x_name if table.has_header and table.find(x_name) else name
    ).numbers_or_dates()
    notes += [f"{args.at}: {note}" for note in table.notes]
    return places


def _write(
    at: Any,
    grid: int | None,
    folder: Path,
    result: Any,
    summary: Any,
    zoned: bool,
    model: Any = None,
) -> Answers:
    import pandas as pd

    from ..models import spline
    from ..models.spline.report import facts, report

    tables = {"curve.csv": summary}
    if at is not None or grid:
        options = {"level": summary.attrs["level"], "derivative": "derivative" in summary}
        tables["predictions.csv"] = spline.summarize(
            result, at=at, grid=grid, model=model, **options
        )
    for file, answers in tables.items():
        columns = {name: x.values for name, x in answers.data_vars.items() if x.dims}
        if zoned:
            columns["x"] = pd.DatetimeIndex(columns["x"], tz="UTC")
        write_table(folder / file, columns)
    return Answers(report(result, summary), facts(result, summary))
