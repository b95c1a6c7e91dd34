"""`hedgerow boundary`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.images import Picture, read_image, read_marks
from ..formats.output import write_image, write_table
from .options import (
    add_frame,
    add_image,
    add_missing,
    add_noise,
    example_package,
    numbers,
    selection,
)
from .running import Answers, Work, destination, fit_and_write, noting

NAME = "boundary"
HELP = "where does the object in this noisy image end?"

_FILES = ("probability.tif", "objects.csv", "boundary.csv")

_PASSED_ON = (
    "family",
    "center",
    "spacing",
    "unit",
    "edge",
    "differ",
    "inside",
    "inside_noise",
    "features",
    "weight",
    "noise",
    "fill_values",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_image(parser)
    add_frame(parser)
    add_noise(parser)
    add_missing(parser)
    add, sides = parser.add_argument, ("higher", "lower")
    add(
        "--family",
        choices=("auto", "gaussian", "bernoulli", "poisson", "exponential"),
        default="auto",
        help="of the noise (default: bernoulli for an image of two values, otherwise gaussian)",
    )
    add(
        "--center",
        type=numbers(2),
        action="append",
        metavar="ROW,COL",
        help="a point inside the object, in pixels; repeat it for several objects",
    )
    add("--labels", type=Path, metavar="FILE", help="an image in which 1, 2, ... mark the objects")
    add("--spacing", type=numbers(1, 2), metavar="ROW[,COL]", help="the size of a pixel")
    add("--unit", metavar="NAME", help="of the spacing, for the report and the figure")
    add("--edge", choices=("auto", "sharp", "blurred"), default="auto", help="default: auto")
    add(
        "--differ",
        choices=("mean", "variance", "both"),
        help="between gaussian regions (default: both)",
    )
    add("--inside", choices=sides, help="the object's mean, against the background's")
    add("--inside-noise", choices=sides, help="the object's noise, against the background's")
    add("--features", type=int, metavar="N", help="odd number of Karhunen-Loeve features")
    add("--weight", type=float, help="of each pixel (default: 1, or less for correlated noise)")


def run(args: argparse.Namespace) -> Work:
    image = read_image(args.image, selection(args))
    marks = {
        name: read_marks(path, labels=name == "labels")
        for name in ("labels", "exclude")
        if (path := getattr(args, name))
    }
    where = destination(args, args.image, _FILES)

    from ..models import boundary

    with noting(image.notes):
        data = boundary.prepare(image.values, **marks, **{n: getattr(args, n) for n in _PASSED_ON})
    return fit_and_write(boundary, data, args, where, _write, [*image.notes, *_scale(image, args)])


def _scale(image: Picture, args: argparse.Namespace) -> list[str]:
    """A file's pixel size is often only a program's default, so it is offered and not used."""
    if not (size := image.pixel_size):
        return []
    if args.spacing and np.allclose(args.spacing, size[:2], 1e-4, 0):
        return []
    sides = list(dict.fromkeys(f"{side:.6g}" for side in size[:2]))
    flags = f"--spacing {','.join(sides)}" + f" --unit {size.unit}" * bool(size.unit)
    spelt = f"{' × '.join(sides)} {size.unit}".strip()
    return [f"The file gives a pixel size of {spelt}. To measure with it, give {flags}."]


def headline(summary: dict[str, Any]) -> dict[str, Any]:
    """The area is that of all objects; only a single one's has an interval."""
    objects = summary["objects"]
    ends = {name: objects[0][name] for name in ("area_lower", "area_upper") if len(objects) == 1}
    area = sum(x["area"] for x in objects) if objects else None
    return {"objects": len(objects), "area": area} | ends


def demo(args: argparse.Namespace) -> Work:
    cell = example_package("skimage.data", "scikit-image").cell
    where = destination(args, None, _FILES)

    from ..models import boundary

    data = boundary.prepare(cell(), spacing=0.107, unit="µm")
    source = "The image is skimage.data.cell(), a quantitative phase image of a cell in saline."
    return fit_and_write(boundary, data, args, where, _write, [source])


def _write(folder: Path, result: Any, summary: Any) -> Answers:
    from ..models.boundary.report import facts, report

    objects = {"object": "object", "row": "center_row", "col": "center_col"}
    objects |= {name: name for name in ("area", "area_lower", "area_upper")}
    curves = {"object": "object", "angle": "angle", "row": "outline_row", "col": "outline_col"}
    curves |= {name: name for name in ("radius", "lower", "upper", "band_lower", "band_upper")}
    tables = {}
    for file, columns, like in (("objects", objects, "area"), ("boundary", curves, "radius")):
        tables[file] = {
            c: summary[n].broadcast_like(summary[like]).values for c, n in columns.items()
        }
        write_table(folder / f"{file}.csv", tables[file])
    write_image(folder / "probability.tif", np.asarray(summary["probability"]))
    rows = [
        dict(zip(objects, row, strict=True))
        for row in zip(*tables["objects"].values(), strict=True)
    ]
    return Answers(report(result, summary), facts(result) | {"objects": rows})
