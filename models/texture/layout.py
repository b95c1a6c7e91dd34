"""How a fit is laid out in a DataTree, and read back from it.

`scene` holds the image and what `prepare` chose, so that a stored fit needs nothing else.
`patches` has a row for each patch, and `blob_1`, `blob_2`, … the labels of those that are no
rectangles. With several patches, every site and statistic gains the dimension `object`.
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...inference.fitting import check_result
from ...inference.results import draws_of, joint_attributes
from .blobs import OUTSIDE
from .detection.inspection import Light
from .frame import Design, Frame, Origin, make_frame, pixel_dims
from .maths.windows import bounds
from .sampler.blob_moves import masks_of
from .sampler.patch_moves import REGION

_COLUMNS = ("weight", "p_value", "side", "least", "most")


def scene_group(data: Frame, zones: np.ndarray | None = None) -> xr.Dataset:
    origin = data.origin
    variables = {"image": origin.values, "observed": origin.observed.astype("i1")}
    variables |= {name: x for name, x in origin.light._asdict().items() if np.ndim(x)}
    variables |= {"zones": zones} if zones is not None and zones.max() > 1 else {}
    choices = {"choices": json.dumps(origin.design._asdict())}
    return xr.Dataset({name: (origin.dims, x) for name, x in variables.items()}, attrs=choices)


def region_draws(regions: np.ndarray) -> xr.DataArray:
    coords = {"axis": list(pixel_dims(regions.shape[2])), "end": ["start", "stop"]}
    return xr.DataArray(regions, coords, ("chain", "draw", "axis", "end"))


def blob_group(cells: np.ndarray, labels: np.ndarray, chances: np.ndarray) -> xr.Dataset:
    """`labels` has a bit for each of the `cells`, in each draw. Images are cut to the patch."""
    dims = pixel_dims(cells.ndim)
    box = tuple(slice(*x) for x in bounds(cells != OUTSIDE))
    variables = {"cells": (dims, cells[box]), "probability": (dims, chances[cells[box]])}
    coords = {dim: np.arange(x.start, x.stop) for dim, x in zip(dims, box, strict=True)}
    return xr.Dataset(variables | {"labels": (("chain", "draw", "byte"), labels)}, coords)


def patches_group(rows: Sequence[tuple[Any, ...]]) -> xr.Dataset:
    columns = zip(_COLUMNS, zip(*rows, strict=True), strict=True)
    numbers = {"object": np.arange(len(rows)) + 1}
    return xr.Dataset({name: ("object", [*x]) for name, x in columns}, numbers)


def combined(parts: Sequence[xr.DataTree], zones: np.ndarray) -> xr.DataTree:
    """One result from each patch's. A pixel's values come from the patch whose zone holds it."""
    if len(parts) == 1:
        return parts[0]
    numbers, groups = [*range(1, len(parts) + 1)], {}
    for name in {"posterior", "sample_stats", "log_prior", "constant_data"} & set(
        parts[0].children
    ):
        own = xr.concat([x[name].to_dataset() for x in parts], "object", join="inner")
        order = [dim for dim in ("chain", "draw") if dim in own.dims]
        groups[name] = own.assign_coords(object=numbers).transpose(*order, "object", ...)
    for name in {"observed_data", "posterior_predictive"} & set(parts[0].children):
        groups[name] = by_zone([x[name].to_dataset() for x in parts], zones)
    if "log_likelihood" in parts[0].children:
        each = [x["log_likelihood"].to_dataset() for x in parts]
        groups["log_likelihood"] = xr.concat(each, "pixel").drop_duplicates("pixel").sortby("pixel")
    result = xr.DataTree.from_dict(groups)
    result.attrs = joint_attributes(parts, numbers, "object")
    return result


def by_zone(each: Sequence[xr.Dataset], zones: np.ndarray) -> xr.Dataset:
    found, marks = each[0].copy(), xr.DataArray(zones, dims=pixel_dims(zones.ndim))
    for number, own in enumerate(each[1:], 2):
        found["image"] = found["image"].where(marks != number, own["image"])
    return found


class Stored(NamedTuple):
    """One patch of a result. `sites` has only its own draws, and `blob` is None for a rectangle."""

    number: int
    sites: xr.DataTree
    blob: xr.Dataset | None
    weight: float
    p_value: float
    side: int = 1
    least: float = np.nan
    most: float = np.nan

    @property
    def regions(self) -> np.ndarray:
        return draws_of(self.sites, REGION, "The texture model").values

    def whole(self, name: str, shape: tuple[int, ...], fill: Any) -> np.ndarray:
        """One of a blob's images."""
        assert self.blob is not None
        found = np.full(shape, fill, self.blob[name].dtype)
        found[np.ix_(*(self.blob[dim].values for dim in self.blob[name].dims))] = self.blob[name]
        return found

    def places(self, shape: tuple[int, ...], chosen: Any) -> np.ndarray:
        """For the chosen draws, the box or the mask."""
        if self.blob is None:
            return self.regions[:, chosen]
        return masks_of(self.blob["labels"].values[:, chosen], self.whole("cells", shape, OUTSIDE))


def patches_of(result: xr.DataTree) -> list[Stored]:
    """A fit of the prior, or one in format 1, has no group `patches`."""
    if "patches" not in result.children:
        p_value = result["scan/p_value"].item() if "scan" in result.children else np.nan
        return [Stored(1, result, None, 1.0, p_value)]
    found, table = [], result["patches"].to_dataset()
    for number in table["object"].values.tolist():
        groups = {"posterior", "constant_data"} & set(result.children)
        sites = {name: _own(result[name].to_dataset(), number) for name in groups}
        blob: Any = result.children.get(f"blob_{number}")
        row = (table[name].sel(object=number).item() for name in _COLUMNS)
        found.append(Stored(number, xr.DataTree.from_dict(sites), blob and blob.to_dataset(), *row))
    return found


def _own(group: xr.Dataset, number: int) -> xr.Dataset:
    return group.sel(object=number, drop=True) if "object" in group.dims else group


def images(data: Frame, values: np.ndarray) -> xr.Dataset:
    """One image, or one for each draw, under the data's light, and NaN where left out."""
    values = data.origin.light.shading + data.origin.light.gain * values
    dims = (*("chain", "draw")[: values.ndim - data.image.ndim], *data.origin.dims)
    coords = {dim: np.arange(size) for dim, size in zip(dims, values.shape, strict=True)}
    return xr.Dataset({"image": (dims, np.where(data.origin.observed, values, np.nan))}, coords)


def scene_of(result: xr.DataTree) -> xr.Dataset:
    check_result(result, "texture")
    return result["scene"].to_dataset()


def design_of(scene: xr.Dataset) -> Design:
    choices = json.loads(scene.attrs["choices"])
    sizes = tuple(map(tuple, choices["sizes"]))
    return Design(**choices | {"orders": tuple(choices["orders"]), "sizes": sizes})


def frame_of(scene: xr.Dataset) -> Frame:
    light = Light(**{name: scene[name].values for name in Light._fields if name in scene})
    seen = scene["image"].values, scene["observed"].values > 0
    return make_frame(Origin(*seen, design_of(scene), light=light))
