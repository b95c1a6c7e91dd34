"""`hedgerow texture`."""

import argparse
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.hdf5 import is_hdf5
from ..formats.images import Picture, is_array, read_image, read_marks, read_volume
from ..formats.output import write_image, write_table
from ..formats.series import read_series
from .options import (
    UsageError,
    add_frame,
    add_image,
    add_missing,
    add_noise,
    add_table,
    at_least,
    dialect,
    expanded,
    numbers,
    selection,
)
from .running import Answers, Work, destination, fit_and_write, noting

NAME = "texture"
HELP = "where is there a correlated patch in noise?"

_OF_SERIES, _OF_IMAGES = ("patches.csv", "probability.csv"), ("patches.csv", "probability.tif")
_PASSED_ON = ("sizes", "order", "background", "noise", "fill_values", "shape", "patches", "volume")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_image(parser, "; or a series, in NPY, HDF5 or a table")
    add = parser.add_argument
    add("--column", metavar="COL", help="of a table, that holds the series")
    add(
        "--sizes",
        type=_sizes,
        metavar="16,24x40",
        help="those that the patch may have: sides, or ROWSxCOLS (default: any)",
    )
    add(
        "--shape",
        choices=("blob", "rectangle"),
        default="blob",
        help="a blob has any outline (default: blob)",
    )
    add("--patches", type=_patches, default=1, metavar="N", help="how many, or 'all' (default: 1)")
    add("--volume", action="store_true", help="read a stack as one 3-D image")
    add(
        "--order",
        type=_orders,
        default=[1],
        metavar="H",
        help="the neighbourhood's radius, 1 to 3; 1,2,3 tries each and allows for it (default: 1)",
    )
    add(
        "--background",
        choices=("auto", "white", "textured"),
        default="auto",
        help="default: textured with references, or if neighbours correlate throughout",
    )
    add(
        "--reference",
        type=Path,
        action="extend",
        nargs="+",
        metavar="FILE",
        help="clean images, cut into tiles of the image's shape, to calibrate the p-value",
    )
    add("--phi", type=numbers(1), help="each nearest neighbour's weight in the patch, if known")
    add("--simulations", type=at_least(1), metavar="B", help="default: 99 to 9,999, by size")
    add_frame(parser)
    add_noise(parser)
    add_missing(parser)
    add_table(parser)


def _sizes(text: str) -> list[list[int]]:
    sides = (re.split("[x×]", part.lower()) for part in text.split(","))
    return [[at_least(1)(side.strip()) for side in size] for size in sides]


def _patches(text: str) -> int | str:
    return "all" if text.lower() == "all" else at_least(1)(text)


def _orders(text: str) -> list[int]:
    return [at_least(1)(part.strip()) for part in text.split(",")]


def _read(path: Path, args: argparse.Namespace, dataset: str | None) -> Picture:
    if args.volume:
        return read_volume(path, selection(args)._replace(dataset=dataset))
    if is_array(path):
        return read_image(path, selection(args)._replace(dataset=dataset), series=True)
    return read_series(path, args.column, dialect(args))


def run(args: argparse.Namespace) -> Work:
    flags = ("column",) if is_array(args.image) else ("channel", "dataset", "frame")
    if unused := [flag for flag in flags if getattr(args, flag) is not None]:
        raise UsageError(f"--{unused[0]} does not apply to a file like {args.image}.")
    image, exclude = _read(args.image, args, args.dataset), None
    if args.exclude and args.volume:
        exclude = read_volume(args.exclude, indices=True).values
    elif args.exclude and is_array(args.exclude):
        exclude = read_marks(args.exclude, series=True).squeeze()
    elif args.exclude:
        exclude = read_series(
            args.exclude, None, dialect(args).elsewhere()._replace(missing=())
        ).values
    reference = args.reference and [
        _read(path, args, args.dataset if is_hdf5(path) else None).values
        for path in expanded(args.reference)
    ]
    where = destination(args, args.image, _OF_SERIES if image.values.ndim == 1 else _OF_IMAGES)

    from ..models import texture

    chosen = {name: getattr(args, name) for name in _PASSED_ON}
    with noting(image.notes):
        data = texture.prepare(image.values, reference=reference, exclude=exclude, **chosen)
    how = {"phi": args.phi and args.phi[0], "simulations": args.simulations}
    return fit_and_write(texture, data, args, where, _write, image.notes, how)


def headline(summary: dict[str, Any]) -> dict[str, Any]:
    known = {name: summary[name] for name in ("p_value", "detected", "region") if name in summary}
    return known | {"patches": sum(x["detected"] for x in summary.get("patches", ()))}


def demo(args: argparse.Namespace) -> Work:
    from skimage import data as photos

    where = destination(args, None, _OF_IMAGES)

    from ..models import texture

    gravel, (rows, cols) = photos.gravel().astype(float), np.ogrid[:96, :96]
    stain = np.hypot(rows - 38, cols - 58) < 21 + 5 * np.sin(3 * np.arctan2(rows - 38, cols - 58))
    image, piece = gravel[:96, :96].copy(), photos.brick()[80:176, 62:158][stain].astype(float)
    image[stain] = (piece - piece.mean()) / piece.std() * image.std() + image.mean()
    data = texture.prepare(image, reference=[gravel[:96, 96:], gravel[96:]])
    source = (
        "The image is part of skimage.data.gravel() (CC0), with brick of the same brightness and "
        "contrast set into three lobes about row 38 and column 58. The rest of the gravel is the "
        "reference."
    )
    return fit_and_write(texture, data, args, where, _write, [source])


def _write(folder: Path, result: Any, summary: Any) -> Answers:
    from ..models.texture.report import facts, report, table

    chances = summary["probability"].values
    write_table(folder / "patches.csv", table(summary))
    if chances.ndim > 1:
        write_image(folder / "probability.tif", chances)
    else:
        columns = {"index": np.arange(len(chances)), "value": result["scene/image"].values}
        write_table(folder / "probability.csv", columns | {"probability": chances})
    return Answers(report(result, summary), facts(result, summary))
