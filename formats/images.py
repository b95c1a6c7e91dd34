"""Read one plane of an image file, with its values unchanged."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .errors import FormatError

MOST_PIXELS = 100_000_000
_LUMA = np.array([0.2125, 0.7154, 0.0721])  # ITU-R BT.709
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


class Picture(NamedTuple):
    """`notes` say what was done to get from the file to one plane of numbers."""

    values: np.ndarray
    notes: tuple[str, ...] = ()


class _Planes(NamedTuple):
    """Channels lie along the last axis of `values`, if it has three."""

    values: np.ndarray
    colour: bool = False
    alpha: bool = False


def read_image(path: Path, channel: int | None = None, dataset: str | None = None) -> Picture:
    """Measurements from a PNG, JPEG, TIFF, NPY or HDF5 file, told apart by their content.

    Colour becomes luminance unless a `channel` is chosen. Fully transparent pixels become NaN.
    """
    return _one_plane(path, _read(path, dataset, indices=False), channel)


def _one_plane(path: Path, planes: _Planes, channel: int | None) -> Picture:
    notes = []
    values = planes.values if planes.values.ndim == 3 else planes.values[..., None]
    hidden = values[..., -1] == 0 if planes.alpha else np.False_
    values = values[..., :-1] if planes.alpha else values
    count = values.shape[-1]
    if channel is not None and not 0 <= channel < count:
        raise FormatError(
            f"{path} has no channel {channel}: its channels run from 0 to {count - 1}."
        )
    if channel is not None or count == 1 or (planes.colour and (values == values[..., :1]).all()):
        plane = values[..., channel or 0]
    elif planes.colour:
        plane = values @ _LUMA
        notes.append("The colour image was converted to luminance; --channel picks one channel.")
    else:
        raise FormatError(
            f"{path} holds {count} planes. Choose one with --channel, from 0 to {count - 1}."
        )
    if hidden.any():
        plane = np.where(hidden, np.nan, plane)
        notes.append(f"{hidden.sum()} transparent pixels are left out.")
    return Picture(plane, tuple(notes))


def read_frames(
    path: Path, channel: int | None = None, dataset: str | None = None, frames: slice | None = None
) -> tuple[Picture, range | None]:
    """As `read_image`, but several planes are a stack of shape (frame, row, col).

    Also returns the numbers of the `frames` that were taken, or None for a single image.
    """
    planes = _read(path, dataset, indices=False, stack=True)
    single = planes.colour or planes.alpha or planes.values.ndim == 2 or planes.values.shape[2] == 1
    if channel is not None and frames is not None:
        raise FormatError("--channel picks one plane and --frames several: give only one of them.")
    count = 1 if single else planes.values.shape[2]
    numbers = range(count)[frames or slice(None)]
    if not numbers or (frames and (frames.stop or 0) > count):
        raise FormatError(
            f"{path} has {count} frame{'s' * (count > 1)}: --frames can reach 0:{count}."
        )
    if single or channel is not None:
        return _one_plane(path, planes, channel), None
    return Picture(np.moveaxis(planes.values, 2, 0)[frames or slice(None)]), numbers


def read_signal(path: Path, channel: int | None = None, dataset: str | None = None) -> Picture:
    """As `read_image`, but an array with one axis is a series, and keeps that shape."""
    picture = _one_plane(path, _read(path, dataset, indices=False, series=True), channel)
    return picture._replace(values=picture.values.squeeze())


def is_array(path: Path) -> bool:
    """Whether the file is an image or an array, and so not a table."""
    start = _signature(path)
    is_bitmap = start.startswith(b"BM") and b"\0" in start
    return is_bitmap or start.startswith(
        (b"\x93NUMPY", b"\x89HDF", b"\x89PNG", b"\xff\xd8", *_TIFF)
    )


def read_marks(path: Path, series: bool = False) -> np.ndarray:
    """A mask or a label image: zero is unmarked. Each colour but black gets a number of its own."""
    planes = _read(path, None, indices=True, series=series)
    values = planes.values
    if values.ndim == 2:
        return values
    if planes.alpha:
        values = values[..., :-1] * (values[..., -1:] != 0)
    if values.shape[-1] > 1 and not planes.colour:
        raise FormatError(f"{path} holds {values.shape[-1]} planes, but a mask or labels need one.")
    if (values == values[..., :1]).all():
        return values[..., 0]
    colours, labels = np.unique(values.reshape(-1, 3), axis=0, return_inverse=True)
    return labels.reshape(values.shape[:2]) + int(colours[0].any())


def is_hdf5(path: Path) -> bool:
    return _signature(path).startswith(b"\x89HDF")


def _signature(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(8)
    except OSError as error:
        raise FormatError(f"Cannot read {path}: {error.strerror}.") from error


def _read(
    path: Path, dataset: str | None, indices: bool, stack: bool = False, series: bool = False
) -> _Planes:
    start = _signature(path)
    if not start:
        raise FormatError(f"{path} is empty.")
    if dataset is not None and not is_hdf5(path):
        raise FormatError(f"--dataset names an array in an HDF5 file, and {path} is not one.")
    try:
        if start.startswith(b"\x93NUMPY"):
            planes = _from_array(
                path, np.load(path, mmap_mode="r", allow_pickle=False), stack, series
            )
        elif is_hdf5(path):
            planes = _read_hdf5(path, dataset, stack, series)
        elif start.startswith(_TIFF):
            planes = _read_tiff(path, indices)
        else:
            planes = _read_picture(path, indices)
    except FormatError:
        raise
    except Exception as error:  # each decoder has exceptions of its own for a broken file
        raise FormatError(
            f"{path} is truncated or damaged, or holds no plain image ({error})."
        ) from error
    if planes.values.dtype.kind not in "fiub":
        raise FormatError(f"{path} holds {planes.values.dtype} values, not real numbers.")
    return planes


def _check_size(path: Path, shape: tuple[int, ...]) -> None:
    if np.prod(shape, dtype=float) > MOST_PIXELS:
        raise FormatError(f"{path} has shape {shape}, above the limit of {MOST_PIXELS:,} values.")


def _from_array(path: Path, array: np.ndarray, stack: bool, series: bool) -> _Planes:
    """An array does not say which axis holds channels; the shorter of the outer two does.

    In a `stack`, the frames come first, however many they are. A `series` becomes one row.
    """
    _check_size(path, array.shape)
    values = np.array(array)
    values = values.squeeze() if values.ndim > 2 else values
    values = values[None] if series and values.ndim == 1 else values
    if values.ndim not in (2, 3) or not values.size:
        raise FormatError(f"{path} holds an array of shape {array.shape}, which is not an image.")
    if values.ndim == 3 and (stack or values.shape[0] <= values.shape[2]) and values.shape[2] > 4:
        values = np.moveaxis(values, 0, -1)
    return _Planes(values)


def _read_hdf5(path: Path, dataset: str | None, stack: bool, series: bool) -> _Planes:
    import h5py

    with h5py.File(path, "r") as file:
        names: list[str] = []
        least = 1 if series else 2
        file.visititems(lambda n, x: names.append(n) if getattr(x, "ndim", 0) >= least else None)
        found = file.get(dataset or (names[0] if len(names) == 1 else "/"))
        if not isinstance(found, h5py.Dataset):
            raise FormatError(
                f"Choose an array of {path} with --dataset. It has: {', '.join(names) or 'none'}."
            )
        return _from_array(path, found, stack, series)  # pyright: ignore[reportArgumentType]


def _read_tiff(path: Path, indices: bool) -> _Planes:
    import tifffile

    with _complaints("tifffile") as complaints, tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages.first
        _check_size(path, series.shape)
        ends = np.add(page.dataoffsets, page.databytecounts)
        if ends.max() > file.filehandle.size:
            raise ValueError("its pixels end before they should")
        values, axes = series.asarray(), series.axes
        alike = [other for other in file.series if other.shape == series.shape]
        if len(alike) > 1:  # pages that were appended one at a time
            _check_size(path, (len(alike), *series.shape))
            values, axes = np.stack([other.asarray() for other in alike]), "I" + axes
        kind, palette, extra = page.photometric, page.colormap, page.extrasamples
    if complaints:
        raise ValueError(complaints[0])
    values = np.moveaxis(values, [axes.index("Y"), axes.index("X")], [0, 1])
    values = values.reshape(*values.shape[:2], -1)
    count, types = values.shape[-1], tifffile.PHOTOMETRIC
    # Microscopy software stores measurements with a palette for display, which is a ramp.
    if (
        kind == types.PALETTE
        and count == 1
        and not indices
        and palette is not None
        and (np.diff(palette.astype(int)) < 0).any()
    ):
        return _Planes(palette.T[values[..., 0]], colour=True)
    alpha = (
        len(extra) == 1
        and extra[0] != tifffile.EXTRASAMPLE.UNSPECIFIED
        and count == page.samplesperpixel
    )
    return _Planes(values, kind in (types.RGB, types.YCBCR) and count == 3 + alpha, alpha)


def _read_picture(path: Path, indices: bool) -> _Planes:
    from PIL import Image, ImageOps, UnidentifiedImageError

    try:
        with Image.open(path, formats=("PNG", "JPEG", "BMP")) as picture:
            _check_size(path, picture.size[::-1])
            picture.verify()
    except UnidentifiedImageError as error:
        raise FormatError(
            f"{path} is not a PNG, JPEG, TIFF, NPY or HDF5 image, or it is truncated."
        ) from error
    with Image.open(path) as picture:
        if picture.format == "PNG" and picture.mode != "I;16" and _png_depth(path) == 16:
            import imagecodecs  # Pillow would keep only the upper 8 bits of each channel

            values = np.asarray(imagecodecs.png_decode(path.read_bytes()))
        else:
            upright = ImageOps.exif_transpose(picture)
            if upright.mode == "CMYK" or (upright.mode == "P" and not indices):
                upright = upright.convert("RGBA" if "transparency" in upright.info else "RGB")
            values = np.asarray(upright)
    count = values.shape[2] if values.ndim == 3 else 1
    return _Planes(
        values.astype(np.uint8) if values.dtype == bool else values, count >= 3, count in (2, 4)
    )


def _png_depth(path: Path) -> int:
    with path.open("rb") as file:
        return file.read(25)[24]


@contextmanager
def _complaints(library: str) -> Iterator[list[str]]:
    """The errors that a library logs while it goes on with partial data. Its log stays quiet."""
    found: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            found.append(record.getMessage())
        return False

    logging.getLogger(library).addFilter(keep)
    try:
        yield found
    finally:
        logging.getLogger(library).removeFilter(keep)
