"""Read planes of an image file, with their values unchanged."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import arrays, bitmaps, detectors
from .errors import FormatError
from .pages import Pages, check_size

_LUMA = np.array([0.2125, 0.7154, 0.0721])  # ITU-R BT.709
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NPY, _HDF5 = b"\x93NUMPY", b"\x89HDF"


class Picture(NamedTuple):
    """`notes` say what was done to get from the file to one plane of numbers."""

    values: np.ndarray
    notes: tuple[str, ...] = ()


def read_image(path: Path, channel: int | None = None, dataset: str | None = None) -> Picture:
    """Measurements from an image or array file of any kind, told apart by their content.

    Colour becomes luminance unless a `channel` is chosen. Fully transparent pixels and a detector's
    markers become NaN.
    """
    with _opened(path, dataset) as pages:
        return _one_plane(path, pages, channel)


def read_frames(
    path: Path, channel: int | None = None, dataset: str | None = None, frames: slice | None = None
) -> tuple[Picture, range | None]:
    """As `read_image`, but several planes are a stack of shape (frame, row, col).

    Also returns the numbers of the `frames` that were taken, or None for a single image. Only those
    frames are read.
    """
    if channel is not None and frames is not None:
        raise FormatError("--channel picks one plane and --frames several: give only one of them.")
    with _opened(path, dataset, stack=True) as pages:
        count = pages.length * (1 if pages.colour else _channels(pages))
        numbers = range(count)[frames or slice(None)]
        if not numbers or (frames and (frames.stop or 0) > count):
            raise FormatError(
                f"{path} has {count} frame{'s' * (count > 1)}: --frames can reach 0:{count}."
            )
        if count == 1 or channel is not None:
            return _one_plane(path, pages, channel), None
        if frames is None and not pages.colour and _channels(pages) in (3, 4):
            raise FormatError(
                f"The {count} planes of {path} could be colours or frames. Choose one with "
                "--channel, or take them as frames with --frames 0:."
            )
        check_size(path, (len(numbers), *pages.shape[:2]), " Choose fewer with --frames.")
        places = [(k, None) if pages.colour else divmod(k, _channels(pages)) for k in numbers]
        return _planes(pages, places), numbers


def read_signal(path: Path, channel: int | None = None, dataset: str | None = None) -> Picture:
    """As `read_image`, but an array with one axis is a series, and keeps that shape."""
    with _opened(path, dataset, series=True) as pages:
        picture = _one_plane(path, pages, channel)
    return picture._replace(values=picture.values.squeeze())


def read_marks(path: Path, series: bool = False) -> np.ndarray:
    """A mask or a label image: zero is unmarked. Each colour but black gets a number of its own."""
    with _opened(path, None, indices=True, series=series) as pages:
        if (count := pages.length * (1 if pages.colour else _channels(pages))) > 1:
            raise FormatError(f"{path} holds {count} planes, but a mask or labels need one.")
        values = pages.read(0)
    if pages.alpha:
        opaque, values = values[..., -1:] != 0, values[..., :-1]
        # Black paint on a clear layer marks by its alpha alone.
        values = values * opaque if opaque.all() or (values * opaque).any() else opaque
    if values.shape[-1] == 1 or (values == values[..., :1]).all():
        return values[..., 0]
    colours, labels = np.unique(values.reshape(-1, 3), axis=0, return_inverse=True)
    return labels.reshape(values.shape[:2]) + int(colours[0].any())


def is_array(path: Path) -> bool:
    """Whether the file is an image or an array, and so not a table."""
    start = _signature(path)
    is_bitmap = start.startswith((b"BM", b"RIFF", b"GIF8")) and b"\0" in start
    known = start.startswith((_NPY, _HDF5, b"\x89PNG", b"\xff\xd8", *_TIFF))
    return is_bitmap or known or detectors.is_detector_file(start)


def is_hdf5(path: Path) -> bool:
    return _signature(path).startswith(_HDF5)


def _channels(pages: Pages) -> int:
    return pages.shape[2] - pages.alpha


def _one_plane(path: Path, pages: Pages, channel: int | None) -> Picture:
    """Channels count through the samples of each page in turn."""
    count = pages.length * _channels(pages)
    if channel is not None and not 0 <= channel < count:
        raise FormatError(
            f"{path} has no channel {channel}: its channels run from 0 to {count - 1}."
        )
    if channel is None and count > (3 if pages.colour else 1):
        raise FormatError(
            f"{path} holds {count} planes. Choose one with --channel, from 0 to {count - 1}."
        )
    found = _planes(pages, [(0, None) if channel is None else divmod(channel, _channels(pages))])
    return found._replace(values=found.values[0])


def _planes(pages: Pages, places: Sequence[tuple[int, int | None]]) -> Picture:
    """A plane for each page and sample. A sample of None stands for the luminance."""
    planes, hidden, marked, mixed = [], 0, 0, False
    for index, sample in places:
        page = pages.read(index)
        plane = page[..., sample or 0]
        if sample is None and pages.colour and (page[..., :3] != page[..., :1]).any():
            plane, mixed = page[..., :3] @ _LUMA, True
        clear = page[..., -1] == 0 if pages.alpha else np.False_
        bad = np.False_ if pages.colour else detectors.markers(plane, pages.counted) & ~clear
        if pages.counted:
            bad = bad | np.isnan(plane)
        hidden, marked = hidden + clear.sum(), marked + bad.sum()
        plane = plane.astype(np.uint8 if plane.dtype == bool else plane.dtype.newbyteorder("="))
        planes.append(np.where(clear | bad, np.nan, plane) if (clear | bad).any() else plane)
    notes = {
        "The colour image was converted to luminance; --channel picks one channel.": mixed,
        f"{hidden} transparent pixels are left out.": hidden,
        f"{marked} pixels hold a detector's marker, and are left out.": marked,
    }
    return Picture(np.stack(planes), (*pages.notes, *(x for x, holds in notes.items() if holds)))


def _signature(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(64)
    except OSError as error:
        raise FormatError(f"Cannot read {path}: {error.strerror}.") from error


@contextmanager
def _opened(
    path: Path,
    dataset: str | None,
    indices: bool = False,
    stack: bool = False,
    series: bool = False,
) -> Iterator[Pages]:
    start = _signature(path)
    if not start:
        raise FormatError(f"{path} is empty.")
    if dataset is not None and not is_hdf5(path):
        raise FormatError(f"--dataset names an array in an HDF5 file, and {path} is not one.")
    try:
        with ExitStack() as held:
            if start.startswith(_NPY):
                pages = arrays.open_npy(path, series, stack)
            elif start.startswith(_HDF5):
                pages = arrays.open_hdf5(path, dataset, series, stack, held)
            elif start.startswith(_TIFF):
                pages = bitmaps.open_tiff(path, indices, held)
            elif detectors.is_detector_file(start):
                pages = detectors.open_detector_file(path, held)
            else:
                pages = bitmaps.open_picture(path, indices, held)
            check_size(path, pages.shape[: 2 + (pages.shape[2] > 4)])

            def read(index: int) -> np.ndarray:
                if (values := pages.read(index)).dtype.kind not in "fiub":
                    raise FormatError(f"{path} holds {values.dtype} values, not real numbers.")
                return values

            yield pages._replace(read=read)
    except FormatError:
        raise
    except Exception as error:  # each decoder has exceptions of its own for a broken file
        raise FormatError(
            f"{path} is truncated or damaged, or holds no plain image ({error})."
        ) from error
