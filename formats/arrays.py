"""Decode NPY, HDF5 and NeXus arrays."""

import contextlib
import importlib
from contextlib import ExitStack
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
    return _pages(path, np.load(path, mmap_mode="r", allow_pickle=False), series, stack)


def open_hdf5(path: Path, dataset: str | None, series: bool, stack: bool, held: ExitStack) -> Pages:
    import h5py

    with contextlib.suppress(ImportError):
        importlib.import_module("hdf5plugin")  # it adds the compression that detectors use
    file, names = held.enter_context(h5py.File(path, "r")), []
    file.visit_links(names.append)  # those into other files too
    arrays = {file[n].id: n for n in names[::-1] if getattr(file.get(n), "ndim", 0) >= 2 - series}
    listed = sorted(name for name in arrays.values() if not getattr(file[name], "is_scale", False))
    found = file.get(dataset or "/")
    if isinstance(found, h5py.Group):
        within = [n for n in listed if f"/{n}".startswith(f"{found.name}/".replace("//", "/"))]
        signals = _signals(found) or [file[name] for name in within]
        found = signals[0] if len(signals) == 1 else None
    if not isinstance(found, h5py.Dataset):
        broken = [name for name in names if file.get(name) is None]
        lost = f" The link {broken[0]} leads nowhere." if broken else ""
        choices = ", ".join(listed[:30]) or "none"
        raise FormatError(f"Choose an array of {path} with --dataset. It has: {choices}.{lost}")
    _check_whole(path, found)
    pages, blank = _pages(path, found, series, stack), found.attrs.get("_FillValue")
    scale, offset = found.attrs.get("scale_factor", 1), found.attrs.get("add_offset", 0)

    def unpacked(index: int) -> np.ndarray:
        """By netCDF's conventions."""
        values = pages.read(index)
        return np.where(values == blank, np.nan, values.astype(float) * scale + offset)

    plain = blank is None and np.all(scale == 1) and np.all(offset == 0)
    notes = (f"The array is {found.name}.",) * (len(listed) > 1 and found.name != f"/{dataset}")
    return pages._replace(read=pages.read if plain else unpacked, notes=notes)


def _signals(group: Any) -> list[Any]:
    """The arrays that NeXus marks as the data: by its chain of defaults, or in any NXdata group."""
    import h5py

    def text(node: Any, key: str) -> str:
        value = np.ravel(node.attrs.get(key, ""))[0]
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    for _ in range(10):  # a chain may loop
        if text(group, "default") and isinstance(
            inner := group.get(text(group, "default")), h5py.Group
        ):
            group = inner
    nodes = [group]
    group.visititems(lambda _, node: nodes.append(node))
    marked = [x for x in nodes if isinstance(x, h5py.Group) and text(x, "NX_class") == "NXdata"]
    found = [x.get(text(x, "signal") or "data") for x in marked]
    return [x for x in found if isinstance(x, h5py.Dataset)]


def _check_whole(path: Path, array: Any) -> None:
    """HDF5 would give fill values for the parts of a virtual array whose files are gone."""
    for source in array.virtual_sources() if array.is_virtual else ():
        beside = Path(array.file.filename).parent
        places = beside / source.file_name, beside / Path(source.file_name).name
        if source.file_name != "." and not any(x.exists() for x in places):
            raise FormatError(f"{path} takes its pixels from {source.file_name}, which is missing.")
    import h5py

    filters = array.id.get_create_plist()
    if not all(
        h5py.h5z.filter_avail(filters.get_filter(k)[0]) for k in range(filters.get_nfilters())
    ):
        raise FormatError(
            f"{path} is compressed by a plugin: pip install hdf5plugin (hedgerow's extra 'xrd')."
        )


def _pages(path: Path, array: Any, series: bool, stack: bool) -> Pages:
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
            return np.array(array[(*where[: axes[0]], index, *where[axes[0] + 1 :])])[..., None]

        return Pages(sizes[0], (*sizes[1:], 1), read)
    check_size(path, tuple(sizes[:2] if sizes[-1] <= _MOST_SAMPLES else sizes))
    shape = (1, *sizes, 1) if len(sizes) == 1 else (*sizes, 1)[:3]
    return Pages(1, shape, lambda _: np.array(array).reshape(shape))
