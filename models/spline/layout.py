"""How a fit is laid out in a DataTree, and read back from it.

The group `scene` holds the user's columns and the design. The group `curve` holds the mixture that
is the curve's posterior, or else what turns a site's draws into curves. So a stored fit needs
neither the data nor an edited model for its curve.
"""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...inference.errors import InputError
from ...inference.fitting import check_result
from ...inference.results import draws_of
from ..trends import Profile
from .maths.mixture import Mixture
from .maths.sampled import Sampled
from .maths.splines import Basis
from .memory import Memory
from .points import Origin, Points
from .preparation.axis import Axis
from .preparation.design import Design
from .sampler.latent import Site
from .sampler.recognition import COLUMNS

_SCALARS = ("penalty", "noise", "share")


class Fitted(NamedTuple):
    """`edf` is each component's effective degrees of freedom; `profile`, the relative noise."""

    origin: Origin
    curve: Mixture | Sampled
    edf: np.ndarray
    profile: Profile | None = None


def scene_group(data: Points) -> xr.Dataset:
    origin, design = data.origin, data.design
    variables = {name: ("row", getattr(origin, name)) for name in ("x", "y", "weights")}
    variables |= {name: ("point", getattr(design, name)) for name in ("place", "order")}
    variables |= {} if design.pace is None else {"pace": ("point", design.pace)}
    variables["interval"] = "end", np.array([origin.axis.start, origin.axis.stop])
    variables["line"] = "end", design.line
    attributes = {"names": json.dumps(origin.names), "ends": "pinned" if design.pinned else "free"}
    return xr.Dataset(variables, {"point": origin.rows}, attributes)


def curve_group(mixture: Mixture, edf: np.ndarray, profile: Profile | None) -> xr.Dataset:
    variables = {name: ("component", getattr(mixture, name)) for name in _SCALARS}
    for prefix, dim, own in ("memory", "component", mixture.memory), ("profile", "knot", profile):
        variables |= {f"{prefix}_{n}": (dim, x) for n, x in own._asdict().items()} if own else {}
    dims = ("component", "point") if mixture.varies else ("point",)
    columns = {name: (dims, getattr(mixture, name)) for name in COLUMNS}
    return xr.Dataset(variables | columns | {"edf": ("component", edf)})


def sampled_group(data: Points, site: Site, smoothness: np.ndarray, edf: np.ndarray) -> xr.Dataset:
    """Beside the basis, it holds what a replay of the model at other places needs."""
    assert data.basis
    variables = {"knots": ("knot", data.basis.knots), "pace": ("gap", data.basis.pace)}
    variables |= {"smoothness": ("component", smoothness), "edf": ("component", edf)}
    weights = data.weights
    if "spread" in data.terms:
        profile, weights = (
            data.origin.findings["spread"].size.profile,
            weights / data.relative_noise**2,
        )
        variables |= {f"profile_{n}": ("profile", x) for n, x in profile._asdict().items()}
    columns = {"values": data.count, "weights": weights, "size": data.size}
    variables |= {name: ("point", x) for name, x in columns.items()}
    told = {"site": site.name, "link": site.link, "family": data.family}
    return xr.Dataset(variables, attrs=told | {"terms": json.dumps(data.terms)})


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
    design = Design(scene["place"], scene["order"], scene["line"], pins, scene.get("pace"))
    origin = Origin(
        scene["x"],
        scene["y"],
        scene["weights"],
        scene["point"],
        Axis(*scene["interval"]),
        tuple(json.loads(attributes["names"])),
    )

    def part(prefix: str, kind: Any) -> Any:
        names = [f"{prefix}_{name}" for name in kind._fields]
        return kind(*(curve[name] for name in names)) if names[0] in curve else None

    if site := result["curve"].attrs.get("site"):
        basis, link = Basis(curve["knots"], curve["pace"]), result["curve"].attrs["link"]
        drawn = draws_of(result, site.replace("/", "."), "The curve").values.reshape(-1, basis.size)
        arrays = (curve[name] for name in ("smoothness", "values", "weights", "size"))
        sampled = Sampled(design, site, link, basis, drawn, *arrays)
        return Fitted(origin, sampled, curve["edf"], part("profile", Profile))
    arrays = (curve[name] for name in (*_SCALARS, *COLUMNS))
    mixture = Mixture(design, *arrays, memory=part("memory", Memory))
    return Fitted(origin, mixture, curve["edf"], part("profile", Profile))
