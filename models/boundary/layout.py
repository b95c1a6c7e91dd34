"""How fits of one image are laid out in a DataTree, and read back from it.

The group `scene` holds the image and what `prepare` made of it, so that a stored fit needs nothing
else. With several objects, every site and statistic gains the dimension `object`.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...inference.fitting import check_result
from ...inference.results import joint_attributes
from .karhunen_loeve import angles
from .preparation.frame import Frame
from .preparation.light import Light
from .region import Origin, Region, cut_out

_NUMBERS = ("mean_radius", "level", "spread", "noise", "noise_floor", "weight")
_CHOICES = ("family", "differ", "inside", "inside_noise", "edge", "harmonics")
_BY_PIXEL = ("observed_data", "log_likelihood", "posterior_predictive", "prior_predictive")


def pixel_dims(frame: Frame) -> tuple[str, ...]:
    return ("row", "col") if frame.points is None else ("point",)


def site_dims(region: Region) -> dict[str, tuple[str, ...]]:
    image = pixel_dims(region.origin.frame)
    return {"coefficients": ("feature",), "radius": ("angle",), "image": image}


def combine(regions: Sequence[Region], parts: Sequence[xr.DataTree]) -> xr.DataTree:
    """One result from each object's."""
    groups, labels = {}, [region.origin.label for region in regions]
    for name in parts[0].children:
        sets = [
            _with_coordinates(part[name].to_dataset(), region, flat=len(parts) > 1)
            for region, part in zip(regions, parts, strict=True)
        ]
        if len(sets) == 1:
            groups[name] = sets[0]
        elif name in _BY_PIXEL and all("pixel" in one.dims for one in sets):
            groups[name] = xr.concat(sets, "pixel", join="inner", data_vars="all")
        else:
            groups[name] = xr.concat(sets, "object", join="inner").assign_coords(object=labels)
            order = [dim for dim in ("chain", "draw") if dim in sets[0].dims]
            groups[name] = groups[name].transpose(*order, "object", ...)
    result = xr.DataTree.from_dict(
        groups | {"scene": _scene(regions[0].origin.frame, regions, parts)}
    )

    result.attrs = joint_attributes(parts, labels, "object")
    return result


def without_objects(frame: Frame, chains: int) -> xr.DataTree:
    """The usual groups, with a dimension `object` of length zero."""
    sizes = {"chain": chains, "draw": 1, "object": 0, "angle": 128}
    coords = {name: np.arange(size) for name, size in sizes.items()} | {"angle": angles(128)}
    posterior = xr.Dataset({"radius": ([*sizes], np.zeros([*sizes.values()]))}, coords)
    return xr.DataTree.from_dict({"posterior": posterior, "scene": _scene(frame, [], [])})


def _with_coordinates(group: xr.Dataset, region: Region, flat: bool) -> xr.Dataset:
    """Angles in radians; pixels by row and column, or by their index into the flat image."""
    frame, index = region.origin.frame, region.origin.index
    dims = pixel_dims(frame)
    if "angle" in group.dims:
        group = group.assign_coords(angle=angles(group.sizes["angle"]))
    if group.sizes.get("image_kept") == np.sum(region.observed):
        return group.rename(image_kept="pixel").assign_coords(pixel=index[region.observed])
    if tuple(group.sizes.get(dim) for dim in dims) != index.shape:
        return group
    if flat:
        group = group.drop_vars(dims).stack(pixel=dims, create_index=False)
        return group.assign_coords(pixel=index.ravel())
    if frame.points is not None:
        return group.assign_coords(point=index)
    rows, cols = np.divmod(index, frame.values.shape[1])
    return group.assign_coords(row=rows[:, 0], col=cols[0])


def _scene(frame: Frame, regions: Sequence[Region], parts: Sequence[xr.DataTree]) -> xr.Dataset:
    dims, used = pixel_dims(frame), np.zeros(frame.values.size, np.int64)
    for region in regions:
        used[region.origin.index[region.observed]] = region.origin.label
    variables: dict[str, Any] = {
        "image": (dims, frame.values),
        "fitted_to": (dims, used.reshape(frame.values.shape)),
        "spacing": ("axis", frame.spacing),
        "center": (("object", "axis"), np.reshape([x.origin.center for x in regions], (-1, 2))),
    }
    variables |= {name: ("object", [getattr(r, name) for r in regions]) for name in _NUMBERS}
    for name in ("converged", "max_rhat", "min_ess", "divergences"):
        variables[name] = ("object", [part.attrs[name] for part in parts])
    if frame.points is not None:
        variables["points"] = (("point", "axis"), frame.points)
    choices = {name: getattr(regions[0], name) if regions else None for name in _CHOICES}
    if regions and (first := regions[0]).terms:
        choices["terms"] = first.terms
        if "clipping" in first.terms:
            choices["limits"] = first.limits.tolist()
        if "background" in first.terms:
            choices["light"] = first.origin.findings["background"].size.stored()
    return xr.Dataset(
        variables,
        {"object": np.array([region.origin.label for region in regions], int)},
        {"unit": frame.unit, "choices": json.dumps(choices)},
    )


def scene_of(result: xr.DataTree) -> tuple[xr.Dataset, Frame]:
    check_result(result, "boundary")
    scene = result["scene"].to_dataset()
    points = scene["points"].values if "points" in scene else None
    return scene, Frame(scene["image"].values, points, scene["spacing"].values, scene.attrs["unit"])


def choices_of(scene: xr.Dataset) -> dict[str, Any]:
    return json.loads(scene.attrs["choices"])


def regions_of(result: xr.DataTree) -> list[Region]:
    """The data that were fitted, without their pilots."""
    scene, frame = scene_of(result)
    choices, regions = choices_of(scene), []
    light = Light.restored(choices.pop("light")) if "light" in choices else None
    choices["terms"] = tuple(choices.get("terms", ()))
    if "limits" in choices:
        choices["limits"] = np.array(choices["limits"])
    for label in scene["object"].values:
        own = scene.sel(object=label)
        used, center = np.flatnonzero(scene["fitted_to"].values == label), own["center"].values
        index, arrays = cut_out(frame, center, used, choices["edge"] == "blurred", light)
        numbers = {name: np.float64(own[name].item()) for name in _NUMBERS}
        origin = Origin(frame, int(label), center, index)
        regions.append(Region(**arrays, **numbers, **choices, origin=origin))
    return regions


def of_object(draws: Any, label: int) -> Any:
    """One object's part of an array or a group."""
    return draws.sel(object=label, drop=True) if "object" in draws.dims else draws
