"""X-ray detectors: their files, by fabio, and the values with which they mark bad pixels."""

import io
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from .bitmaps import complaints_of
from .errors import FormatError
from .pages import Pages, check_size

_SIDES = re.compile(
    rb"(?im)^\s*(?:Dim_[12]\s*=|X-Binary-Size-(?:Fastest|Second)-Dimension:)\s*(\d+)"
)
_RARE = 0.02


class _Finite(io.FileIO):
    """In a damaged CBF file, fabio would go on looking for the pixels for ever."""

    _misses = 0

    def read(self, size: int | None = -1, /) -> bytes:
        content = super().read(size)
        self._misses += not content
        if self._misses > 100:
            raise ValueError("no pixels follow its header")
        return content


def is_detector_file(start: bytes) -> bool:
    return start.startswith(b"###CBF") or bool(re.match(rb"\s*\{\s*\w+ *=", start))


def open_detector_file(path: Path, held: ExitStack) -> Pages:
    try:
        from fabio.cbfimage import CbfImage
        from fabio.edfimage import EdfImage
    except ImportError as error:
        raise FormatError(
            f"{path} is an EDF or CBF file: pip install fabio (hedgerow's extra 'xrd')."
        ) from error
    with path.open("rb") as file:
        start = file.read(2**20)
    check_size(path, tuple(int(side) for side in _SIDES.findall(start)[1::-1]))
    complaints = held.enter_context(complaints_of("fabio"))
    image = held.enter_context((CbfImage if start.startswith(b"#") else EdfImage)())
    image.read(
        held.enter_context(_Finite(path)) if start.startswith(b"#") else str(path.absolute())
    )

    def read(index: int) -> np.ndarray:
        frame: Any = image.getframe(index) if index else image
        check_size(path, frame.shape)
        values, dummy = np.atleast_3d(frame.data), float(frame.header.get("Dummy", 0))
        if complaints or getattr(image, "incomplete_file", False):
            raise ValueError([*complaints, "its pixels end before they should"][0])
        if dummy and dummy not in (-1, -2):
            reach = float(frame.header.get("DDummy", 0))
            return np.where(np.abs(values - dummy) <= reach, np.nan, values)
        return values

    return Pages(image.nframes, read(0).shape, read, counted=True)


def markers(plane: np.ndarray, counted: bool) -> np.ndarray:
    """Where -1, -2 or the type's maximum stand for a gap or a dead pixel, and not for a value."""
    found = np.zeros(plane.shape, bool)
    if min(plane.shape) < 2 or plane.dtype.kind == "b":
        return found
    if plane.dtype.kind in "iu" and plane.itemsize > 1:
        top = np.iinfo(plane.dtype).max
        high = plane >= top - (plane.itemsize > 2)  # 32-bit detectors store -2 unsigned too
        # A picture that fills the type's range has values just below its maximum.
        if high.any() and (counted or _in_lines(high) or plane[~high].max(initial=0) < 0.9 * top):
            found |= high
    low = (plane == -1) | (plane == -2)
    # Signed noise has lower values too; or, if it is narrow, as many at 0 and 1.
    if low.any() and low.sum() == np.sum(plane < 0):
        apart = low.sum() > np.sum((plane >= 0) & (plane <= 1))
        if counted or apart or low.mean() < _RARE or _in_lines(low):
            found |= low
    if found.any() and not counted and len(np.unique(plane[~found])) < 3:
        return np.zeros(plane.shape, bool)  # a drawing in two or three values
    return found


def _in_lines(marked: np.ndarray) -> bool:
    return bool(marked.all(0).any() or marked.all(1).any())
