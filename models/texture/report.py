"""A fit in words."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from .layout import design_of, scene_of

_AGAINST = {
    "shuffles": "shuffles of the values",
    "gaussian": "simulated Gaussian textures",
    "blocks": "other windows of the same material",
    "references": "clean reference tiles",
}
_AXES = {"z": "planes", "row": "rows", "col": "columns", "index": "values"}
_ENDS = ("", "_lower", "_upper")


def against(test: Any) -> str:
    return f"{test.attrs['simulations']:,} {_AGAINST[test.attrs['calibration']]}"


def verdict(result: xr.DataTree, summary: xr.Dataset) -> str:
    if "scan" not in result.children:
        return "The prior"
    test = result["scan"].to_dataset()
    unbeaten = bool((test["null"] < test["score"]).all("simulation").any())
    unbeaten &= test.attrs["calibration"] != "blocks"
    p_value = f"p {'≤' if unbeaten else '='} {float(summary['p_value']):.2g}"
    if (count := int(np.sum(summary["patch_p_value"] <= 1 - summary.attrs["level"] + 1e-12))) > 1:
        return f"{count} patches were found (the first with {p_value})"
    if summary["detected"]:
        return f"A patch was found ({p_value})"
    doubt = "Too few comparisons to confirm" if unbeaten else "No evidence of"
    return f"{doubt} a patch ({p_value})"


def _ends(answers: Any, first: str = "start", second: str = "stop") -> np.ndarray:
    return np.stack([answers[first].values, answers[second].values], -1)


def table(summary: xr.Dataset) -> dict[str, np.ndarray]:
    """The columns of `patches.csv`."""
    p_values = summary["patch_p_value"].values
    columns = {"patch": summary["object"].values, "p_value": p_values}
    columns["detected"] = p_values <= 1 - summary.attrs["level"] + 1e-12
    axes = [str(x) for x in summary["axis"].values]
    columns |= {axis: summary["centre"].sel(axis=axis).values.round(2) for axis in axes}
    columns |= {x: summary[x].values for x in ("area", "area_lower", "area_upper")}
    for axis, end in itertools.product(axes, ("start", "stop")):
        columns[f"{axis}_{end}"] = summary["box"].sel(axis=axis, end=end).values
    return columns | {x: summary[x].values for x in ("shape", "weight")}


def facts(result: xr.DataTree, summary: xr.Dataset) -> dict[str, Any]:
    design, test = design_of(scene_of(result)), result["scan"].to_dataset()
    known = {"p_value": float(summary["p_value"]), "detected": bool(summary["detected"])}
    known["region"] = _ends(summary)
    known |= {f"region_{x}": _ends(summary, f"start_{x}", f"stop_{x}") for x in ("lower", "upper")}
    known |= {"window": _ends(test), "statistic": float(test["statistic"])}
    known |= {name: test.attrs[name] for name in ("test", "calibration", "simulations")}
    columns = table(summary)
    known["patches"] = [
        dict(zip(columns, x, strict=True)) for x in zip(*columns.values(), strict=True)
    ]
    return known | {"background": design.background, "order": design.orders, "sizes": design.sizes}


def report(result: xr.DataTree, summary: xr.Dataset) -> list[str]:
    known, test = facts(result, summary), result["scan"].to_dataset()
    line = f"{verdict(result, summary)}, against {against(test)}."
    if test["excess"] > 1.05:
        line += f" Its strongest window scores {float(test['excess']):.3g} times the best of those."
    lines, unit = [line], {1: "values", 2: "pixels", 3: "voxels"}[summary.sizes["axis"]]
    for number in summary["object"].values:
        own, level = summary.sel(object=number), f"{100 * summary.attrs['level']:g}%"
        p_value = float(own["patch_p_value"])
        name = f"Patch {number} (p = {p_value:.2g})" if summary.sizes["object"] > 1 else "It"
        verb = (
            "covers" if p_value <= 1 - summary.attrs["level"] + 1e-12 else "would, if real, cover"
        )
        area, least, most = (int(own[f"area{x}"]) for x in _ENDS)
        lines.append(f"{name} {verb} {area:,} {unit} ({level}: {least:,} to {most:,}), within:")
        spans = zip(summary["axis"].values, *(own[f"box{x}"].values for x in _ENDS), strict=True)
        for axis, (start, stop), lower, upper in spans:
            lines.append(
                f"  {_AXES[axis]} {start}:{stop} ({level}: it starts at {lower[0]} to {upper[0]}, "
                f"and stops at {lower[1]} to {upper[1]})"
            )
    orders = ", ".join(map(str, known["order"]))
    edited = "edited; " * int(result.attrs["edited"])
    shapes = "".join(f", {x}" for x in dict.fromkeys(summary["shape"].values) if unit != "values")
    return [*lines, f"Model: {edited}{known['background']} background, order {orders}{shapes}."]
