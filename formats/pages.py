"""What every image decoder returns: pages whose size is known before any pixel is read."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .errors import FormatError

MOST_PIXELS = 100_000_000


class Pages(NamedTuple):
    """`read(index)` gives one page of `shape`, which is (row, col, sample). Alpha comes last.

    `counted` holds for a detector's own format, where -1 and -2 are never measurements.
    """

    length: int
    shape: tuple[int, ...]
    read: Callable[[int], np.ndarray]
    colour: bool = False
    alpha: bool = False
    counted: bool = False
    notes: tuple[str, ...] = ()


def check_size(path: Path, shape: tuple[int, ...], hint: str = "") -> None:
    if np.prod(shape, dtype=float) > MOST_PIXELS:
        size = " × ".join(f"{n:,}" for n in shape)
        raise FormatError(
            f"{path} is too large: {size} pixels; the limit is {MOST_PIXELS:,}.{hint}"
        )


def upright(page: np.ndarray, orientation: Any) -> np.ndarray:
    """As a viewer shows it, by the tag that EXIF and TIFF share."""
    if orientation in (5, 6, 7, 8):
        page = page.swapaxes(0, 1)
    return page[
        :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1
    ]
