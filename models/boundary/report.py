"""A fit in words."""

from typing import Any

import numpy as np
import xarray as xr

from ...inference.results import draws_of
from .layout import choices_of, scene_of
from .region import NO_OBJECT


def facts(result: xr.DataTree) -> dict[str, Any]:
    """What was chosen for the user, or by the user."""
    scene, frame = scene_of(result)
    choices = choices_of(scene)
    return {
        "family": choices["family"],
        "edge": choices["edge"],
        "features": choices["harmonics"] and 2 * choices["harmonics"] + 1,
        "stand_in": result.attrs["stand_in"],
        "weights": scene["weight"].values.tolist(),
        "spacing": frame.spacing.tolist(),
        "unit": frame.unit,
    }


def report(result: xr.DataTree, summary: xr.Dataset) -> list[str]:
    known, lines = facts(result), []
    if not summary.sizes["object"]:
        return [NO_OBJECT.replace("as center=", "with --center")]
    for label, weight in zip(summary["object"].values, known["weights"], strict=True):
        one = summary.sel(object=label)
        half = float((one["band_upper"] - one["band_lower"]).median()) / 2
        lines.append(
            f"Object {label} about row {float(one['center_row']):.1f}, column "
            f"{float(one['center_col']):.1f}: area {area_text(one)}; mean radius "
            f"{_length(float(one['radius'].mean()), 4, known['unit'])}, band typically ±{half:.2g}"
            + (f"; pixel weight {weight:.2g}." if weight < 1 else ".")
        )
    edge = f"a {known['edge']} edge"
    if "blur" in result["posterior"]:
        edge += (
            f" (sd {_length(float(draws_of(result, 'blur', 'report').mean()), 2, known['unit'])})"
        )
    stand_in = (
        "the model's own" if known["stand_in"] == "none" else f"by the {known['stand_in']} stand-in"
    )
    return [
        *lines,
        f"Model: {'edited; ' * int(result.attrs['edited'])}{known['family'].capitalize()} noise, "
        f"{edge}, {known['features']} features; likelihood {stand_in}.",
    ]


def area_text(one: xr.Dataset) -> str:
    """One object's area and interval, with digits enough to show the interval."""
    area, lower, upper = (float(one[name]) for name in ("area", "area_lower", "area_upper"))
    digits = max(1 - int(np.floor(np.log10(max(upper - lower, 1e-9 * area, 1e-300)))), 0)
    form = f".{digits}f" if digits < 8 and area < 1e9 else ".5g"
    value = f"{area:{form}} {squared(one.attrs['unit'])}".rstrip()
    return f"{value} ({one.attrs['level'] * 100:g}%: {lower:{form}} to {upper:{form}})"


def squared(unit: str) -> str:
    return unit if unit in ("", "pixels") else f"{unit}²"


def _length(value: float, digits: int, unit: str) -> str:
    return f"{value:.{digits}g} {unit}".rstrip()
