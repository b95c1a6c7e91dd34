"""Find the planes of an array, and decode NPY."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .errors import FormatError
from .pages import Pages, check_size

_MOST_SAMPLES = 4


def open_npy(path: Path, series: bool, stack: bool) -> Pages:
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        check_size(path, tuple(sorted(header(file)[0])[-2:]))
    return pages_of(path, np.asarray(np.load(path, "r", allow_pickle=False)), series, stack)


def pages_of(path: Path, array: Any, series: bool, stack: bool) -> Pages:
    """An array does not say which axis holds its planes; the shorter of the outer two does.

    In a `stack`, the frames come first, however many they are. A `series` becomes one row.
    """
    if array.dtype.kind not in "fiub":
        raise FormatError(f"{path} holds {array.dtype} values, not real numbers.")
    axes = [k for k, n in enumerate(array.shape) if n != 1 or array.ndim <= 2]
    sizes = [array.shape[k] for k in axes]
    if not (len(sizes) in (2, 3) or (series and len(sizes) == 1)) or not array.size:
        raise FormatError(f"{path} holds an array of shape {array.shape}, which is not an image.")
    if len(sizes) == 3 and (stack or sizes[0] <= sizes[2]) and sizes[2] > _MOST_SAMPLES:
        where = [slice(None) if k in axes else 0 for k in range(array.ndim)]

        def read(index: int) -> np.ndarray:
            return array[(*where[: axes[0]], index, *where[axes[0] + 1 :])][..., None]

        return Pages(sizes[0], (*sizes[1:], 1), read)
    check_size(path, tuple(sizes[:2] if sizes[-1] <= _MOST_SAMPLES else sizes))
    shape = (1, *sizes, 1) if len(sizes) == 1 else (*sizes, 1)[:3]
    return Pages(1, shape, cache(lambda _: array[(slice(None),) * array.ndim].reshape(shape)))
