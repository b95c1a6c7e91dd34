"""X-ray detectors' files, by fabio."""

import io
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from .errors import FormatError
from .pages import Pages, PixelSize, check_size, complaints_of, equal

_SIDES = re.compile(
    rb"(?im)^\s*(?:Dim_[12]\s*=|X-Binary-Size-(?:Fastest|Second)-Dimension:)\s*(\d+)"
)
_PIXEL_SIZES = (
    rb"Pixel_size\s+([\d.e+-]+) m x ([\d.e+-]+) m",
    rb"(?s)PSize_1\s*=\s*([\d.e+-]+).*?PSize_2\s*=\s*([\d.e+-]+)",
)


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
        gone = equal(values, (-1, -2))  # a gap and a dead pixel, unless signed noise reaches them
        gone &= gone.sum() > 10 * np.sum((values < 0) & ~gone & (values != dummy))
        if dummy:
            gone |= equal(values, [dummy])
            apart, slack = np.abs(values - dummy)[~gone], float(frame.header.get("DDummy", 0))
            if np.sum(apart <= slack) > 0.75 * np.sum(apart <= 2 * slack):  # noise is spread evenly
                gone |= np.abs(values - dummy) <= slack
        return np.ma.array(values, mask=gone)

    sides = next(filter(None, (re.search(x, start[:65536]) for x in _PIXEL_SIZES)), None)
    size = PixelSize(1e3 * float(sides[2]), 1e3 * float(sides[1]), "mm") if sides else None
    return Pages(image.nframes, read(0).shape, read, pixel_size=size)
