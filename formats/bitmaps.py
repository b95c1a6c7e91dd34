"""Decode PNG, JPEG, BMP, GIF and WebP, by Pillow."""

from contextlib import ExitStack
from functools import cache
from pathlib import Path

import numpy as np

from .errors import FormatError
from .pages import (
    DISPLAY_ONLY,
    MOST_PIXELS,
    ORIENTATION,
    TURNED,
    Pages,
    check_size,
    is_lookup_table,
    printed_size,
    upright,
)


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
    turn, moving = picture.getexif().get(ORIENTATION, 1), picture.format != "MPO"
    length = getattr(picture, "n_frames", 1) if moving else 1
    clear = "transparency" in picture.info and not indices
    mode = "RGBA" if clear else "RGB"
    painted = picture.mode == "P" and length == 1 and not (indices or clear)
    shown = painted and is_lookup_table(np.reshape(picture.getpalette() or [], (-1, 3)))

    @cache
    def read(index: int) -> np.ndarray:
        picture.seek(index)
        if picture.format == "PNG" and picture.mode != "I;16" and _png_depth(path) == 16:
            import imagecodecs  # Pillow would keep only the upper 8 bits of each channel

            values = np.asarray(imagecodecs.png_decode(path.read_bytes()))
        elif picture.mode == "CMYK" or (picture.mode == "P" and not (indices or shown)):
            values = np.asarray(picture.convert(mode))
        else:
            values = np.asarray(
                picture.convert(mode) if clear and picture.mode in ("L", "RGB") else picture
            )
        return upright(np.atleast_3d(values), turn)

    shape, (across, down) = read(0).shape, picture.info.get("dpi", (0, 0))
    with path.open("rb") as file:
        lossy = picture.format in ("JPEG", "MPO") or b"VP8 " in file.read(64)
    notes = (TURNED,) * (turn != 1) + (DISPLAY_ONLY,) * shown
    size = printed_size(*((down, across) if turn > 4 else (across, down)), 25.4)
    return Pages(length, shape, read, shape[2] >= 3, shape[2] in (2, 4), lossy, notes, None, size)


def _png_depth(path: Path) -> int:
    with path.open("rb") as file:
        return file.read(25)[24]
