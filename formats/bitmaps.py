"""Decode TIFF by tifffile, and other pictures by Pillow."""

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import numpy as np

from .errors import FormatError
from .pages import MOST_PIXELS, Pages, check_size, upright

_ORIENTATION = 274
_TURNED = "The image was turned as its orientation tag says; rows and columns are a viewer's."


def open_tiff(path: Path, indices: bool, held: ExitStack) -> Pages:
    """With `indices`, a palette is ignored."""
    import tifffile

    complaints = held.enter_context(complaints_of("tifffile"))
    file = held.enter_context(tifffile.TiffFile(path))
    check_size(path, (file.pages.first.imagelength, file.pages.first.imagewidth))
    series = max(file.series, key=lambda x: x.keyframe.imagelength * x.keyframe.imagewidth)
    alike = [other for other in file.series if other.shape == series.shape]  # appended one by one
    first, types, notes = series.keyframe, tifffile.PHOTOMETRIC, []
    kind, palette, samples = first.photometric, first.colormap, first.samplesperpixel
    shape = first.imagelength, first.imagewidth, samples
    each = series.size // math.prod(shape)
    turn = first.tags.valueof(_ORIENTATION, 1)
    # Microscopy software stores measurements with a palette for display, which is a ramp.
    painted = kind == types.PALETTE and not indices and palette is not None
    palette = palette if painted and (np.diff(np.asarray(palette, int)) < 0).any() else None

    @cache
    def whole(index: int) -> np.ndarray:
        check_size(path, (each, *shape[:2]))
        return alike[index].asarray().reshape(each, *first.shape)

    def read(index: int) -> np.ndarray:
        index, within = divmod(index, each)
        page = alike[index][within if len(alike[index]) == each else 0]
        if (
            page is None
            or np.add(page.dataoffsets, page.databytecounts).max() > file.filehandle.size
        ):
            raise ValueError("its pixels end before they should")
        values = page.asarray() if len(alike[index]) == each else whole(index)[within]
        if complaints:
            raise ValueError(complaints[0])
        if first.planarconfig == tifffile.PLANARCONFIG.SEPARATE:
            values = np.moveaxis(values.reshape(samples, *shape[:2]), 0, -1)
        values = values.reshape(shape)
        return upright(values if palette is None else palette.T[values[..., 0]], turn)

    if others := len(file.series) - len(alike):
        notes.append(f"The file's largest image is used, and not the {others} of other shapes.")
    if kind == types.MINISWHITE:
        notes.append("The file shows 0 as white. Its values are used as stored, so dark is high.")
    extra = first.extrasamples
    alpha = len(extra) == 1 and extra[0] != tifffile.EXTRASAMPLE.UNSPECIFIED
    colour = palette is not None or (kind in (types.RGB, types.YCBCR) and samples == 3 + alpha)
    shown = (*(shape[1::-1] if turn > 4 else shape[:2]), 3 if palette is not None else samples)
    notes += [_TURNED] * (turn != 1)
    return Pages(len(alike) * each, shown, read, colour, alpha, notes=tuple(notes))


def open_picture(path: Path, indices: bool, held: ExitStack) -> Pages:
    import warnings

    from PIL import Image, UnidentifiedImageError

    held.enter_context(warnings.catch_warnings(action="ignore"))  # its limit is lower than ours
    try:
        with Image.open(path, formats=("PNG", "JPEG", "BMP", "GIF", "WEBP")) as picture:
            check_size(path, picture.size[::-1])
            picture.verify()
    except Image.DecompressionBombError as error:
        raise FormatError(f"{path} is too large: the limit is {MOST_PIXELS:,} pixels.") from error
    except UnidentifiedImageError as error:
        raise FormatError(
            f"{path} is not a PNG, JPEG, TIFF, NPY, HDF5, EDF or CBF image, or it is truncated."
        ) from error
    picture = held.enter_context(Image.open(path))
    turn, moving = picture.getexif().get(_ORIENTATION, 1), picture.format != "MPO"
    length = getattr(picture, "n_frames", 1) if moving else 1
    clear = "transparency" in picture.info and not indices
    mode = "RGBA" if clear else "RGB"

    @cache
    def read(index: int) -> np.ndarray:
        picture.seek(index)
        if picture.format == "PNG" and picture.mode != "I;16" and _png_depth(path) == 16:
            import imagecodecs  # Pillow would keep only the upper 8 bits of each channel

            values = np.asarray(imagecodecs.png_decode(path.read_bytes()))
        elif picture.mode == "CMYK" or (picture.mode == "P" and not indices):
            values = np.asarray(picture.convert(mode))
        else:
            values = np.asarray(
                picture.convert(mode) if clear and picture.mode in ("L", "RGB") else picture
            )
        return upright(np.atleast_3d(values), turn)

    shape = read(0).shape
    return Pages(
        length, shape, read, shape[2] >= 3, shape[2] in (2, 4), notes=(_TURNED,) * (turn != 1)
    )


def _png_depth(path: Path) -> int:
    with path.open("rb") as file:
        return file.read(25)[24]


@contextmanager
def complaints_of(library: str) -> Iterator[list[str]]:
    """The errors that a library logs while it goes on with partial data. Its log stays quiet."""
    found: list[str] = []

    class Keeper(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            found.append(record.getMessage())

    logger, keeper = logging.getLogger(library), Keeper(logging.ERROR)
    logger.addHandler(keeper)
    before, logger.propagate = logger.propagate, False
    try:
        yield found
    finally:
        logger.removeHandler(keeper)
        logger.propagate = before
