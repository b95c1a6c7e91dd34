"""How a fit is laid out in a DataTree, and read back from it.

`scene` holds the image and what `prepare` chose, so that a stored fit needs nothing else.
"""

import json

import numpy as np
import xarray as xr

from ...inference.fitting import check_result
from .detection.inspection import Light
from .frame import Design, Frame, Origin, make_frame, pixel_dims


def scene_group(data: Frame) -> xr.Dataset:
    origin = data.origin
    variables = {"image": origin.values, "observed": origin.observed.astype("i1")}
    variables |= {name: x for name, x in origin.light._asdict().items() if np.ndim(x)}
    choices = {"choices": json.dumps(origin.design._asdict())}
    return xr.Dataset({name: (origin.dims, x) for name, x in variables.items()}, attrs=choices)


def region_draws(regions: np.ndarray) -> xr.DataArray:
    coords = {"axis": list(pixel_dims(regions.shape[2])), "end": ["start", "stop"]}
    return xr.DataArray(regions, coords, ("chain", "draw", "axis", "end"))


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
    return Design(choices["background"], tuple(choices["orders"]), sizes)


def frame_of(scene: xr.Dataset) -> Frame:
    light = Light(**{name: scene[name].values for name in Light._fields if name in scene})
    seen = scene["image"].values, scene["observed"].values > 0
    return make_frame(Origin(*seen, design_of(scene), light=light))
