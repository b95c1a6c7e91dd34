"""The flags that commands share."""

import argparse
import codecs
import glob
import importlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from ..formats.dialect import Dialect
from ..formats.images import Selection

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# A keyword of the library with its value, unless it is part of a quoted name or of a path.
_KEYWORD = re.compile(
    r"(?<![^\s(])([a-z_]+)(?:(=)(?:'([\w-]+)'|True|(\w+(?:\.\d+)?))?)?(?=[.,:;]?(\s|$))"
)
# These are translated without a value too. Others may stand in a list of a model's sites.
_NEVER_SITES = ("max_seconds", "max_draws", "basis_size", "end_values", "equal_sizes", "map_id")


class UsageError(ValueError):
    """The command line cannot be carried out."""


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line. Abbreviations are off, since a new flag could break one."""

    def __init__(self, **keywords: object) -> None:
        super().__init__(**keywords, allow_abbrev=False)  # pyright: ignore[reportArgumentType]
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e30 is no flag

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see '{self.prog} --help')")


def add_common(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(silent=False, progress=None)  # a batch reports for its fits
    add = parser.add_argument_group("fitting and output").add_argument
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="folder for the results (default: hedgerow-NAME, after the input)",
    )
    add("--seed", type=at_least(0), default=0, help="default: 0")
    add("--chains", type=at_least(1), default=4, help="default: 4; on an accelerator, up to 256")
    add("--warmup", type=at_least(0), help="tuning iterations for each chain")
    add("--draws", type=at_least(1), help="draws for each chain (default: until converged)")
    add(
        "--max-seconds",
        type=from_zero,
        metavar="S",
        help="stop sampling after this long, converged or not (default: 600)",
    )
    add("--max-draws", type=at_least(1), metavar="N", help="for each chain (default: 32000)")
    add("--target-accept", type=share, metavar="P", help="higher for smaller steps (default: 0.8)")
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
    add("--no-figure", action="store_true", help="skip figure.png, to save time")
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
    add("--dataset", metavar="PATH", help="the array to use within an HDF5 or FITS file")


def add_frame(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--frame", type=at_least(0), metavar="N", help="of a stack, from 0")


def add_missing(parser: argparse.ArgumentParser, undeclared: bool = True) -> None:
    add = parser.add_argument_group("values that stand for no data").add_argument
    add(
        "--missing",
        action="append",
        default=[],
        metavar="VALUE",
        help="a number, or text in a table; repeatable",
    )
    if undeclared:
        add(
            "--fill-values",
            choices=("mask", "keep"),
            default="mask",
            help="undeclared ones, such as -9999 or padding (default: mask)",
        )


def add_noise(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--noise",
        choices=("auto", "plain"),
        default="auto",
        help="add the terms that the noise needs (default), or keep the paper's model",
    )


def add_table(parser: argparse.ArgumentParser, dates: bool = False) -> None:
    add = parser.add_argument_group("how a table is written, where it does not show").add_argument
    add("--encoding", type=_encoding, metavar="NAME", help="such as cp1250 or shift_jis")
    add("--separator", type=_separator, metavar="CHAR", help="one character, 'tab' or 'space'")
    add("--skip-rows", type=at_least(0), metavar="N", help="the lines above the header")
    add("--sheet", metavar="NAME", help="of a workbook: its name, or its number from 1")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    if dates:
        add("--date-order", choices=("dmy", "mdy"), help="whether the day or the month is first")
        add(
            "--date-format",
            metavar="FORMAT",
            help="such as %%Y%%m%%d, %%G%%V for ISO weeks or %%YQ%%q for quarters; or 'number'",
        )


def dialect(args: argparse.Namespace) -> Dialect:
    given: Any = {name: getattr(args, name, None) for name in Dialect._fields}
    return Dialect(**given)._replace(missing=tuple(args.missing))


def selection(args: argparse.Namespace) -> Selection:
    return Selection(args.channel, args.dataset, getattr(args, "frame", None), (*args.missing,))


def expanded(paths: list[Path]) -> list[Path]:
    """With wildcards, which the shells of Windows leave to the program."""
    found = ([] if x.exists() else sorted(glob.glob(str(x), recursive=True)) for x in paths)
    return [Path(x) for path, own in zip(paths, found, strict=True) for x in own or [path]]


def as_flags(message: str, args: argparse.Namespace) -> str:
    """A message of the library, with the command's flags in place of its keywords."""

    def flag(found: re.Match[str]) -> str:
        name = found[1].replace("priors", "prior")
        if not (hasattr(args, name) and (found[2] or name in _NEVER_SITES)):
            return found[0]
        return f"--{name.replace('_', '-')} {found[3] or found[4] or ''}".strip()

    return _KEYWORD.sub(flag, message)


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _encoding(text: str) -> str:
    try:
        "".encode(text)
    except LookupError:
        raise argparse.ArgumentTypeError(f"'{text}' is not a known encoding") from None
    return codecs.lookup(text).name


def _separator(text: str) -> str:
    if len(found := _SEPARATORS.get(text.lower(), text)) != 1 or found in '"\r\n':
        raise argparse.ArgumentTypeError(f"needs one character, 'tab' or 'space', not '{text}'")
    return found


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
