"""`hedgerow spline`."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from ..formats.cells import Column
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
    names,
    numbers,
)
from .running import Answers, Work, destination, edited_model, fit_and_write, noting

NAME = "spline"
HELP = "what smooth curve lies under these points?"

_FILES = ("curve.csv",)
_FAMILIES = ("auto", "gaussian", "poisson", "negative-binomial", "binomial", "student")
_COLUMNS = ("weights", "trials", "exposure")
_OPTIONS = ("family", "ends", "interval", "end_values", "noise", "fill_values", "smoothness")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("table", type=Path, metavar="TABLE", help="a CSV, TSV or xlsx file")
    add(
        "--x",
        action="append",
        metavar="COL",
        help="numbers or dates, once for each smooth (default: 'x', or the first of two columns)",
    )
    add("--y", metavar="COL", help="default: 'y', or the second of two columns")
    add(
        "--covariates",
        type=names,
        default=[],
        metavar="A,B",
        help="linear terms; text is categories",
    )
    add("--categorical", type=names, default=[], metavar="A,B", help="categories, even if numbers")
    add("--by", metavar="COL", help="a curve for each group, and their differences")
    add(
        "--period",
        type=_period,
        action="append",
        default=[],
        metavar="COL=LENGTH",
        help="a cyclic smooth; for dates, in days",
    )
    add(
        "--surface",
        type=names,
        default=[],
        metavar="A,B",
        help="a thin-plate surface over two columns",
    )
    add(
        "--smoothness",
        choices=("auto", "constant", "varying"),
        default="auto",
        help="along x (default: varying where the data call for it)",
    )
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
    table = read_table(args.table, dialect(args), named=args.y or (args.x or [None])[0])
    roles, y_name = _choose_columns(table, args)
    predictors = {role: _read(table, own, role, args) for role, own in roles.items() if own}
    periods = {table.column(name).name: length for name, length in args.period}
    y = table.column(y_name)
    values = y.numbers()
    columns = {n: table.column(own).numbers() for n in _COLUMNS if (own := getattr(args, n))}
    read = {name: x for own in predictors.values() for name, x in own.items()}
    at = _read_places(args, read, table.notes) if args.at else None
    notes, has_header = table.notes, table.has_header
    y_name = y.name if has_header else "y"
    del table, y  # their text can take gigabytes
    first, has_terms = next(iter(read)), len(read) > 1 or bool(periods)
    files = _FILES + ("predictions.csv",) * bool(args.at or args.grid) + ("terms.csv",) * has_terms
    where = destination(args, args.table, files)

    import pandas as pd

    from ..models import spline
    from ..models.spline.places import read_columns

    given: dict[str, Any] = {name: getattr(args, name) for name in _OPTIONS}
    given |= {"x": None, "period": periods}
    if not (has_header or has_terms):
        predictors, at = {"x": {"x": read[first]}}, at and {"x": at[first]}
    given |= predictors
    with noting(notes):
        data = spline.prepare(y=pd.Series(values, name=y_name), **columns, **given)
    if at is not None:  # a mistake in it should not wait for the fit
        own = data.origin.predictors
        for predictor, column in zip(own, read_columns(own, at, "--at"), strict=True):
            predictor.place(column, "--at")
    how = {"method": args.method, "model": edited_model(args, spline)}
    asked = {"derivative": args.derivative, "peak": args.peak, "model": how["model"]}
    zoned = hasattr(read[first].dtype, "tz")
    write = partial(_write, at, args.grid, zoned=zoned, model=how["model"], has_terms=has_terms)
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


def _period(text: str) -> tuple[str, float]:
    name, _, length = text.rpartition("=")
    if not name.strip():
        raise argparse.ArgumentTypeError(f"expected COLUMN=LENGTH, such as month=12, not {text!r}")
    return name.strip(), numbers(1)(length)[0]


def _choose_columns(table: Table, args: argparse.Namespace) -> tuple[dict[str, list[str]], str]:
    """The predictors by role, and y: by flag, by the names x and y, or as the only ones left."""

    def spelt(given: Any) -> list[str]:
        return [table.column(name).name for name in given if name]

    smooths = spelt(args.x or ())
    smooths += [name for name in spelt(name for name, _ in args.period) if name not in smooths]
    covariates = [*dict.fromkeys(spelt([*args.covariates, *args.categorical]))]
    roles = {"x": smooths, "surface": spelt(args.surface), "covariates": covariates}
    roles |= {"by": spelt([args.by]), "y": spelt([args.y])}
    taken = [
        *(x for own in roles.values() for x in own),
        *spelt(getattr(args, x) for x in _COLUMNS),
    ]
    if twice := [name for name in taken if taken.count(name) > 1]:
        raise UsageError(
            f"'{twice[0]}' is given twice, and two such terms cannot be told apart. --x, --y and "
            "the other flags must be different columns."
        )
    wanted = ["x"] * (not smooths and not args.surface) + ["y"] * (not args.y)
    for role in [x for x in wanted if table.find(x) and table.column(x).name not in taken]:
        roles[role], taken = spelt([role]), taken + spelt([role])
        wanted.remove(role)
    left = [name for name in table.names if name not in taken]
    if len(left) > len(wanted) > 0:
        left = [name for name in left if table.column(name).holds_values()]
    if wanted and len(left) != len(wanted):
        raise UsageError(
            f"Say which two columns of {table.path} to use with --x and --y. {table.listing()}"
        )
    roles |= {role: [name] for role, name in zip(wanted, left, strict=False)}
    return roles, roles.pop("y")[0]


def _read(table: Table, given: list[str], role: str, args: argparse.Namespace) -> dict[str, Any]:
    kinds = {table.column(name).name for name in args.categorical}
    return {
        own.name: _values(
            own, role == "by" or own.name in kinds or (role == "covariates" and own.holds_words())
        )
        for own in map(table.column, given)
    }


def _values(column: Column, categorical: bool) -> Any:
    import pandas as pd

    return (
        pd.Series(column.categories(), dtype=object) if categorical else column.numbers_or_dates()
    )


def _read_places(
    args: argparse.Namespace, like: dict[str, Any], notes: list[str]
) -> dict[str, Any]:
    table, found = read_table(args.at, dialect(args).elsewhere()), {}
    for name, fitted in like.items():
        own = name
        if len(like) == 1 and not (table.has_header and table.find(name)):
            own = table.names[0] if len(table.names) == 1 else "x" if table.find("x") else name
        found[name] = _values(table.column(own), fitted.dtype == object)
    notes += [f"{args.at}: {note}" for note in table.notes]
    return found


def _write(
    at: Any,
    grid: int | None,
    folder: Path,
    result: Any,
    summary: Any,
    zoned: bool,
    model: Any = None,
    has_terms: bool = False,
) -> Answers:
    import pandas as pd

    from ..models import spline
    from ..models.spline.report import facts, report

    tables = {"curve.csv": summary}
    options = {"level": summary.attrs["level"], "derivative": "derivative" in summary}
    if has_terms:
        terms = spline.terms(result, peak="peak" in summary, **options)
        write_table(folder / "terms.csv", {str(name): x for name, x in terms.items()})
    if at is not None or grid:
        tables["predictions.csv"] = spline.summarize(
            result, at=at, grid=grid, model=model, **options
        )
    for file, answers in tables.items():
        columns = {name: x.values for name, x in answers.data_vars.items() if "row" in x.dims}
        if zoned:
            columns["x"] = pd.DatetimeIndex(columns["x"], tz="UTC")
        write_table(folder / file, columns)
    return Answers(report(result, summary), facts(result, summary))
