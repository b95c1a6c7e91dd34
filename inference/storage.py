"""Store a fit as one netCDF file, and open it again."""

import os
import uuid
from pathlib import Path

import xarray as xr

from .errors import InputError

FORMAT_VERSION = 1


def save(result: xr.DataTree, path: str | os.PathLike[str]) -> None:
    """Write `result` to `path`, whole or not at all. ArviZ and xarray can open the file too.

    Example: `save(result, "cell.nc")`
    """
    if not isinstance(result, xr.DataTree):
        raise InputError(
            f"save needs the DataTree that a fit returns, not {type(result).__name__}."
        )
    path = Path(path)
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    stamped = result.copy()
    stamped.attrs = {**result.attrs, "hedgerow_format": FORMAT_VERSION}
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        stamped.to_netcdf(draft, engine="h5netcdf")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> xr.DataTree:
    """Read a stored fit into memory. It needs neither the data nor the model.

    Example: `boundary.plot(load("cell.nc"))`
    """
    if not Path(path).is_file():
        raise InputError(f"Cannot read {path}: there is no such file.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as stored:
            result = stored.load()
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise InputError(f"{path} is damaged, or is not a stored fit ({error}).") from error
    version = result.attrs.get("hedgerow_format")
    if version is None:
        raise InputError(f"{path} is not a stored fit: it has no hedgerow format version.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this hedgerow reads up to "
            f"{FORMAT_VERSION}. Upgrade hedgerow to open it."
        )
    return result
