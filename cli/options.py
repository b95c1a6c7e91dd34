"""The flags that commands share."""

import argparse
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn


class UsageError(ValueError):
    """The command line cannot be carried out."""


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line. Abbreviations are off, since a new flag could break one."""

    def __init__(self, **keywords: object) -> None:
        super().__init__(**keywords, allow_abbrev=False)  # pyright: ignore[reportArgumentType]

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see '{self.prog} --help')")


def add_common(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(silent=False)  # a batch reports its fits' warnings itself
    add = parser.add_argument_group("fitting and output").add_argument
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="folder for the results (default: hedgerow-NAME, after the input)",
    )
    add("--seed", type=at_least(0), default=0, help="default: 0")
    add("--chains", type=at_least(1), default=4, help="default: 4")
    add("--warmup", type=at_least(0), help="tuning iterations for each chain")
    add("--draws", type=at_least(1), help="draws for each chain (default: until converged)")
    add("--level", type=share, default=0.95, help="of intervals and bands (default: 0.95)")
    add(
        "--prior",
        action="append",
        default=[],
        metavar="SITE=PRIOR",
        help="such as 'noise=HalfNormal(2)', or noise=1 to fix it; repeatable. "
        "'paper' takes the paper's priors",
    )
    add(
        "--model-file",
        metavar="FILE.py[:FUNCTION]",
        help="fit an edited copy of program.py; the file is run as Python",
    )
    add("--quiet", action="store_true", help="print only warnings and errors")


def add_image(parser: argparse.ArgumentParser, others: str = "") -> None:
    add = parser.add_argument
    add(
        "image",
        type=Path,
        metavar="IMAGE",
        help=f"a PNG, JPEG, TIFF, NPY, HDF5, EDF or CBF file{others}",
    )
    add("--exclude", type=Path, metavar="FILE", help="an image, non-zero where pixels are left out")
    add("--channel", type=at_least(0), metavar="N", help="the channel or page to use, from 0")
    add("--dataset", metavar="PATH", help="the array to use within an HDF5 file")


def add_decimal(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    add = parser.add_argument_group("for tables that could be read in two ways").add_argument
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    return add


def add_table(parser: argparse.ArgumentParser) -> None:
    add = add_decimal(parser)
    add("--date-order", choices=("dmy", "mdy"), help="whether the day or the month comes first")


def example_package(module: str, package: str) -> Any:
    """Import the module that ships a demo's data."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UsageError(
            f"The demo needs {package}: pip install {package} (hedgerow's extra 'examples')."
        ) from error


def numbers(*counts: int) -> Callable[[str], list[float]]:
    """A parser for that many numbers with commas between them."""

    def parse(text: str) -> list[float]:
        try:
            found = [float(part) for part in text.split(",")]
        except ValueError:
            found = []
        if len(found) not in counts:
            wanted = " or ".join(map(str, counts))
            raise argparse.ArgumentTypeError(
                f"needs {wanted} numbers, comma-separated, not '{text}'"
            )
        return found

    return parse


def at_least(minimum: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(
                f"needs a whole number from {minimum} up, not '{text}'"
            )
        return int(text)

    return parse


def from_zero(text: str) -> float:
    try:
        if 0 <= float(text) < float("inf"):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"needs a number from 0 up, not '{text}'")


def share(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"needs a number between 0 and 1, not '{text}'")
