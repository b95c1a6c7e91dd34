"""How a fit is laid out in a DataTree, and read back from it.

The group `scene` holds the user's columns, the edges and any geometry. So a stored fit needs no
other file.
"""

from typing import Any

import numpy as np
import xarray as xr

from ...inference.fitting import check_result
from .areas import Areas, Origin
from .preparation.shapes import Shapes

_ARRAYS = Shapes._fields[:-2]


def scene_group(data: Areas, prior: Any, jump: float, reach: int | str) -> xr.Dataset:
    origin = data.origin
    variables = {
        "y": ("area", origin.y),
        "size": ("area", origin.size),
        "edges": (("edge", "end"), origin.edges),
        "p_differ_prior": ("edge", prior + np.zeros(len(origin.edges))),
    }
    coords = {"area": origin.nodes.astype(str)}
    if origin.periods:
        coords |= {"time": np.array(origin.periods), "id": origin.ids[: origin.grid[1]].astype(str)}
    if data.modes.size:
        variables["modes"] = ("id", "mode"), data.modes
    if origin.names:
        variables["covariates"] = ("area", "covariate"), origin.covariates
        coords["covariate"] = np.array(origin.names)
    attributes = {"family": origin.family, "response": origin.response, "jump": float(jump)}
    attributes |= {"sticks": data.graph.sticks, "reach": str(reach)}
    if origin.shapes:
        for name, array in zip(_ARRAYS, origin.shapes[:-2], strict=True):
            variables[name] = (f"{name}_index", "axis")[: np.ndim(array)], array
        attributes |= {"crs": origin.shapes.crs, "geographic": int(origin.shapes.geographic)}
    return xr.Dataset(variables, coords, attributes)


def origin_of(result: xr.DataTree) -> Origin:
    check_result(result, "ksbound")
    scene, attributes = result["scene"].to_dataset(), result["scene"].attrs
    ids, shapes = scene["area"].values.astype(object), None
    if periods := tuple(map(str, scene["time"].values)) if "time" in scene else ():
        ids = np.resize(scene["id"].values.astype(object), len(ids))
    if "points" in scene:
        arrays = (scene[name].values for name in _ARRAYS)
        shapes = Shapes._make((*arrays, attributes["crs"], bool(attributes["geographic"])))
    has_covariates = "covariates" in scene
    return Origin(
        ids=ids,
        edges=scene["edges"].values,
        family=attributes["family"],
        response=attributes["response"],
        y=scene["y"].values,
        size=scene["size"].values,
        names=tuple(map(str, scene["covariate"].values)) if has_covariates else (),
        covariates=scene["covariates"].values if has_covariates else np.empty((len(ids), 0)),
        shapes=shapes,
        periods=periods,
        modes=scene["modes"].values if "modes" in scene else None,
    )


def reach_of(result: xr.DataTree) -> int | str:
    """That of the model which was fitted. Format 1 has only the paper's."""
    return "any" if result["scene"].attrs.get("reach") == "any" else 1
