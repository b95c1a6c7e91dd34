"""How a fit is laid out in a DataTree, and read back from it.

The group `scene` holds the user's columns and the design. The group `curve` holds the mixture that
is the curve's posterior. So a stored fit needs neither the data nor an edited model.
"""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...inference.errors import InputError
from ..fitting import check_result
from .axis import Axis
from .design import Design
from .mixture import Mixture
from .points import Origin, Points
from .reading import COLUMNS

_SCALARS = ("penalty", "noise", "share")


class Fitted(NamedTuple):
    """`edf` is each component's effective degrees of freedom."""

    origin: Origin
    mixture: Mixture
    edf: np.ndarray


def scene_group(data: Points) -> xr.Dataset:
    origin, design = data.origin, data.design
    variables = {name: ("row", getattr(origin, name)) for name in ("x", "y", "weights")}
    variables |= {name: ("point", getattr(design, name)) for name in ("place", "order")}
    variables["interval"] = "end", np.array([origin.axis.start, origin.axis.stop])
    variables["line"] = "end", design.line
    attributes = {"names": json.dumps(origin.names), "ends": "pinned" if design.pinned else "free"}
    return xr.Dataset(variables, {"point": origin.rows}, attributes)


def curve_group(mixture: Mixture, edf: np.ndarray) -> xr.Dataset:
    variables = {name: ("component", getattr(mixture, name)) for name in _SCALARS}
    dims = ("component", "point") if mixture.varies else ("point",)
    columns = {name: (dims, getattr(mixture, name)) for name in COLUMNS}
    return xr.Dataset(variables | columns | {"edf": ("component", edf)})


def fitted(result: xr.DataTree) -> Fitted:
    check_result(result, "spline")
    if "curve" not in result.children:
        raise InputError(f"This fit has no curve, because {result.attrs['no_curve']}.")
    scene, curve = (
        {str(name): x.values for name, x in result[group].variables.items()}
        for group in ("scene", "curve")
    )
    attributes = result["scene"].attrs
    pins = np.array([0.0, 1.0] if attributes["ends"] == "pinned" else [])
    design = Design(scene["place"], scene["order"], scene["line"], pins)
    origin = Origin(
        scene["x"],
        scene["y"],
        scene["weights"],
        scene["point"],
        Axis(*scene["interval"]),
        tuple(json.loads(attributes["names"])),
    )
    mixture = Mixture(design, *(curve[name] for name in (*_SCALARS, *COLUMNS)))
    return Fitted(origin, mixture, curve["edf"])
