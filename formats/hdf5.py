"""Decode an HDF5 array, with what NeXus and netCDF add to it."""

import contextlib
import importlib
import math
import re
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from .arrays import pages_of
from .errors import FormatError
from .pages import Pages, PixelSize, equal

_CF = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_MASK = re.compile(r"pixel_mask(_\d+)?")


def is_hdf5(path: Path) -> bool:
    """The signature follows any user block, whose size is a power of two from 512 up."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        for offset in (0, *(2**k for k in range(9, path.stat().st_size.bit_length()))):
            file.seek(offset)
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                return True
    return False


def open_hdf5(path: Path, dataset: str | None, series: bool, stack: bool, held: ExitStack) -> Pages:
    import h5py

    with contextlib.suppress(ImportError):
        importlib.import_module("hdf5plugin")  # it adds the compression that detectors use
    file, names = held.enter_context(h5py.File(path, "r")), []
    file.visit_links(names.append)  # those into other files too
    arrays = {file[n].id: n for n in names[::-1] if getattr(file.get(n), "ndim", 0) >= 2 - series}
    masks = [name for name in arrays.values() if _MASK.fullmatch(PurePosixPath(name).name)]
    listed = sorted(n for n in arrays.values() if not getattr(file[n], "is_scale", False))
    found = file.get(dataset or "/")
    if isinstance(found, h5py.Group):
        within = [n for n in listed if f"/{n}".startswith(f"{found.name}/".replace("//", "/"))]
        signals = _signals(found) or [
            file[n] for n in [x for x in within if x not in masks] or within
        ]
        found = signals[0] if len(signals) == 1 else None
    if not isinstance(found, h5py.Dataset):
        broken = [name for name in names if file.get(name) is None]
        lost = f" The link {broken[0]} leads nowhere." if broken else ""
        choices = ", ".join(listed[:30]) or "none"
        raise FormatError(f"Choose an array of {path} with --dataset. It has: {choices}.{lost}")
    _check_whole(path, found)
    own = [name for name in names if file.get(name) == found]
    masks = [file[name] for name in _nearest(path, masks, own, file, found)]
    group: Any = found.parent
    if (named := _text(group, "mask")) and named in group:  # as NXcanSAS has it
        masks.append(group[named])
    notes = (f"The array is {found.name}.",) * (len(listed) > 1 and found.name != f"/{dataset}")
    pages = pages_of(path, _Masked(found, masks), series, stack)
    return pages._replace(notes=notes, pixel_size=_pixel_size(file, names))


def linked_files(path: Path) -> list[Path]:
    """The file, and all others in which its arrays may lie."""
    import h5py

    found = [path]
    for each in found:  # it grows
        with contextlib.suppress(OSError, RuntimeError), h5py.File(each, "r") as file:
            names, targets = [], []
            file.visit_links(names.append)
            for name in names:
                if isinstance(link := file.get(name, getlink=True), h5py.ExternalLink):
                    targets.append(link.filename)
                elif isinstance(array := file.get(name), h5py.Dataset):
                    targets += [x[0] for x in array.external or ()]
                    targets += [x.file_name for x in _sources(array) if x.file_name != "."]
            found += sorted(
                {x.resolve() for name in targets for x in _beside(each, name)} - {*found}
            )
    return found


def _sources(array: Any) -> list[Any]:
    return array.virtual_sources() if array.is_virtual else []


def _beside(path: Path, name: str) -> list[Path]:
    """Where HDF5 looks for a file that `path` names. `%b` stands for a block's number."""
    places = path.parent / name, path.parent / Path(name).name, Path(name)
    if "%b" in name:
        return sorted(places[0].parent.glob(places[0].name.replace("%b", "*")))
    return [x for x in places if x.is_file()][:1]


class _Masked:
    """An array whose parts come unpacked, and masked where they hold no data."""

    def __init__(self, array: Any, masks: list[Any]) -> None:
        self._array, self._masks, self._blocks = array, masks, _written(array)
        self.shape, self.ndim, self.size, self.dtype = (
            array.shape,
            array.ndim,
            array.size,
            array.dtype,
        )

    def __getitem__(self, where: tuple[Any, ...]) -> np.ndarray:
        """`where` has an index, or the whole slice, for every axis."""
        values, attributes = self._array[where], self._array.attrs
        # A fill value of zero is only HDF5's default, and is a measurement wherever it was written.
        gone = equal(values, [self._array.fillvalue] * bool(self._array.fillvalue))
        if self._blocks is not None:
            gone |= ~self._covered(where, values.shape)
        for mask in self._masks:  # the upper 16 bits only tag a pixel
            gone |= mask[where[self.ndim - mask.ndim :]].astype(np.int64) & 0xFFFF != 0
        if "_Unsigned" not in attributes:
            low, high = attributes.get("valid_range", (-np.inf, np.inf))
            gone |= values < np.min(attributes.get("valid_min", low))
            gone |= values > np.max(attributes.get("valid_max", high))
        if packing := {
            name: np.squeeze(attributes[name])[()] for name in _CF if name in attributes
        }:
            values = _unpacked(values, packing)
            gone |= np.isnan(values)
        return np.ma.array(values, mask=gone)

    def _covered(self, where: tuple[Any, ...], shape: tuple[int, ...]) -> np.ndarray:
        blocks, covered = np.asarray(self._blocks), np.zeros(shape, bool)
        whole = [axis for axis, at in enumerate(where) if isinstance(at, slice)]
        for axis in set(range(self.ndim)) - {*whole}:
            blocks = blocks[
                (blocks[:, 0, axis] <= where[axis]) & (where[axis] < blocks[:, 1, axis])
            ]
        for start, stop in blocks[..., whole]:
            covered[tuple(map(slice, start, stop))] = True
        return covered


def _unpacked(values: np.ndarray, packing: dict[str, Any]) -> np.ndarray:
    import warnings

    import xarray as xr

    packing = {name: x.decode() if isinstance(x, bytes) else x for name, x in packing.items()}
    packed = xr.Dataset({"values": ("pixel", values.ravel(), packing)})
    with warnings.catch_warnings(action="ignore"):  # that there are several fill values
        return xr.decode_cf(packed)["values"].values.reshape(values.shape)


def _written(array: Any) -> np.ndarray | None:
    """The start and stop of each block that holds data, or None if all does.

    HDF5 gives the rest as its fill value, in silence.
    """
    import h5py

    blocks: list[Any] = []
    for space in (source.vspace for source in _sources(array)):
        if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
            return None
        if space.is_regular_hyperslab():  # which may be unlimited
            start, stride, count, block = space.get_regular_hyperslab()
            count, block = (tuple(map(min, x, array.shape)) for x in (count, block))
            space = h5py.h5s.create_simple(array.shape)
            space.select_hyperslab(start, count, stride, block)
        blocks += list(space.get_select_hyper_blocklist().astype(int) + np.array([[0], [1]]))
    if array.chunks and not array.is_virtual:
        if array.id.get_num_chunks() == math.prod(-(-np.array(array.shape) // array.chunks)):
            return None
        array.id.chunk_iter(
            lambda x: blocks.append([x.chunk_offset, np.add(x.chunk_offset, array.chunks)])
        )
    elif not array.is_virtual and array.id.get_storage_size():
        return None
    return np.array(blocks, int).reshape(-1, 2, array.ndim)


def _nearest(path: Path, masks: list[str], own: list[str], file: Any, array: Any) -> list[str]:
    """The masks that suit the array, and share the most groups with one of its `own` names."""

    def shared(mask: str) -> int:
        parents = PurePosixPath(mask).parents
        return max((sum(x in parents for x in PurePosixPath(n).parents) for n in own), default=0)

    masks = [n for n in masks if file[n] != array and file[n].shape == array.shape[-file[n].ndim :]]
    masks = [name for name in masks if shared(name) == max(map(shared, masks))]
    if len({re.sub("/detectorSpecific$", "", str(PurePosixPath(n).parent)) for n in masks}) > 1:
        raise FormatError(
            f"{path} has masks of several detectors ({', '.join(masks[:6])}). Name the array "
            "within one detector's group with --dataset."
        )
    return masks


def _pixel_size(file: Any, names: list[str]) -> PixelSize | None:
    found = [file.get(n) for axis in "yx" for n in names if n.endswith(f"/{axis}_pixel_size")]
    if len(found) != 2 or any(getattr(x, "size", 0) != 1 or x.dtype.kind != "f" for x in found):
        return None
    return PixelSize(found[0][()].item(), found[1][()].item(), _text(found[0], "units"))


def _text(node: Any, key: str) -> str:
    value = np.ravel(node.attrs.get(key, ""))[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _signals(group: Any) -> list[Any]:
    """The arrays that NeXus marks as the data: by its chain of defaults, or in any NXdata group."""
    import h5py

    for _ in range(10):  # a chain may loop
        if (name := _text(group, "default")) and isinstance(inner := group.get(name), h5py.Group):
            group = inner
    nodes = [group]
    group.visititems(lambda _, node: nodes.append(node))
    marked = [x for x in nodes if isinstance(x, h5py.Group) and _text(x, "NX_class") == "NXdata"]
    found = [x.get(_text(x, "signal") or "data") for x in marked]
    return [x for x in found if isinstance(x, h5py.Dataset)]


def _check_whole(path: Path, array: Any) -> None:
    """HDF5 would give fill values for the parts of a virtual array whose sources are gone."""
    import h5py

    home = Path(array.file.filename)
    for name, inner in {(x.file_name, x.dset_name) for x in _sources(array)}:
        if not (places := [home] if name == "." else _beside(home, name)):
            raise FormatError(f"{path} takes its pixels from {name}, which is missing.")
        with h5py.File(places[0], "r") as source:
            if "%b" not in inner and inner not in source:
                raise FormatError(f"{path} takes its pixels from {inner}, which {name} lacks.")
    filters = array.id.get_create_plist()
    if not all(
        h5py.h5z.filter_avail(filters.get_filter(k)[0]) for k in range(filters.get_nfilters())
    ):
        raise FormatError(
            f"{path} is compressed by a plugin: pip install hdf5plugin (hedgerow's extra 'xrd')."
        )
