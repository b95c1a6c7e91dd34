"""The command of a model that needs no flags of its own."""

import argparse
import importlib
from pathlib import Path
from types import ModuleType
from typing import Any

from ..formats.images import read_image, read_marks
from ..formats.output import write_table
from ..formats.tables import read_table
from .options import add_frame, add_image, add_missing, add_table, dialect, selection
from .running import Answers, Work, destination, fit_and_write

_FILES = ("answers.csv",)


class Plain:
    """For the package `models/<name>`, whose `prepare` takes these `columns` of a table by name.

    Without columns, it takes an image and `exclude`. The demo is `simulate("example")`.
    """

    def __init__(self, name: str, question: str, *columns: str) -> None:
        self.NAME, self.HELP, self._columns = name, question, columns

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        add_missing(parser, undeclared=False)
        if not self._columns:
            add_image(parser)
            add_frame(parser)
            return
        parser.add_argument("table", type=Path, metavar="TABLE", help="a CSV, TSV or xlsx file")
        for name in self._columns:
            parser.add_argument(f"--{name}", default=name, metavar="COL", help=f"default: '{name}'")
        add_table(parser)

    def run(self, args: argparse.Namespace) -> Work:
        if self._columns:
            path, names = args.table, {x: getattr(args, x) for x in self._columns}
            source = read_table(path, dialect(args), named=names[self._columns[0]])
            given = {x: source.column(name).numbers() for x, name in names.items()}
        else:
            path, source = args.image, read_image(args.image, selection(args))
            given = {"image": source.values, "exclude": args.exclude and read_marks(args.exclude)}
        where, package = destination(args, path, _FILES), self._package()
        return fit_and_write(package, package.prepare(**given), args, where, _write, source.notes)

    def demo(self, args: argparse.Namespace) -> Work:
        where, package = destination(args, None, _FILES), self._package()
        data = package.simulate("example")[0]
        return fit_and_write(package, data, args, where, _write, ["The data are simulated."])

    def headline(self, summary: dict[str, Any]) -> dict[str, Any]:
        return summary["answers"]

    def _package(self) -> ModuleType:
        return importlib.import_module(f"..models.{self.NAME}", __package__)


def _write(folder: Path, result: Any, summary: Any) -> Answers:
    single = {name: x.item() for name, x in summary.data_vars.items() if not x.dims}
    if (rest := summary.drop_vars(single)).data_vars:
        write_table(folder / _FILES[0], dict(rest.to_dataframe().reset_index().items()))
    return Answers([f"{name}: {x}" for name, x in single.items()], {"answers": single})
