"""A fit in words."""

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
_AXES = {"row": "rows", "col": "columns", "index": "values"}


def against(test: Any) -> str:
    return f"{test.attrs['simulations']:,} {_AGAINST[test.attrs['calibration']]}"


def verdict(result: xr.DataTree, summary: xr.Dataset) -> str:
    if "scan" not in result.children:
        return "The prior"
    test = result["scan"].to_dataset()
    unbeaten = bool((test["null"] < test["score"]).all("simulation").any())
    unbeaten &= test.attrs["calibration"] != "blocks"
    p_value = f"p {'≤' if unbeaten else '='} {float(summary['p_value']):.2g}"
    if summary["detected"]:
        return f"A patch was found ({p_value})"
    doubt = "Too few comparisons to confirm" if unbeaten else "No evidence of"
    return f"{doubt} a patch ({p_value})"


def _ends(answers: Any, first: str = "start", second: str = "stop") -> np.ndarray:
    return np.stack([answers[first].values, answers[second].values], -1)


def facts(result: xr.DataTree, summary: xr.Dataset) -> dict[str, Any]:
    design, test = design_of(scene_of(result)), result["scan"].to_dataset()
    known = {"p_value": float(summary["p_value"]), "detected": bool(summary["detected"])}
    known["region"] = _ends(summary)
    known |= {f"region_{x}": _ends(summary, f"start_{x}", f"stop_{x}") for x in ("lower", "upper")}
    known |= {"window": _ends(test), "statistic": float(test["statistic"])}
    known |= {name: test.attrs[name] for name in ("test", "calibration", "simulations")}
    return known | {"background": design.background, "order": design.orders, "sizes": design.sizes}


def report(result: xr.DataTree, summary: xr.Dataset) -> list[str]:
    known, test = facts(result, summary), result["scan"].to_dataset()
    line = f"{verdict(result, summary)}, against {against(test)}."
    if test["excess"] > 1.05:
        line += f" Its strongest window scores {float(test['excess']):.3g} times the best of those."
    lines = [
        line,
        "Where it lies:" if summary["detected"] else "If there were one, it would be in:",
    ]
    spans = zip(
        summary["axis"].values,
        *(known[f"region{x}"] for x in ("", "_lower", "_upper")),
        strict=True,
    )
    for axis, (start, stop), lower, upper in spans:
        lines.append(
            f"  {_AXES[axis]} {start}:{stop} ({100 * summary.attrs['level']:g}%: it starts at "
            f"{lower[0]} to {upper[0]}, and stops at {lower[1]} to {upper[1]})"
        )
    orders = ", ".join(map(str, known["order"]))
    edited = "edited; " * int(result.attrs["edited"])
    return [*lines, f"Model: {edited}{known['background']} background, order {orders}."]
