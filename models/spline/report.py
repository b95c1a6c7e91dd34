"""A fit in words."""

from typing import Any

import numpy as np
import xarray as xr

from ...inference.results import parameters
from .layout import fitted
from .maths.sampled import Sampled
from .preparation.axis import spelt

METHOD_NAMES = {"nuts": "sampling", "quadrature": "quadrature", "reml": "REML"}
_MOST_LISTED = 12  # covariates


def facts(result: xr.DataTree, summary: xr.Dataset) -> dict[str, Any]:
    """The choices, and the summary's single numbers."""
    known = {name: result.attrs[name] for name in ("method", "stand_in")}
    known |= {"ends": result["scene"].attrs["ends"], "points": result["scene"].sizes["point"]}
    known["family"] = result["curve"].attrs.get("family", "gaussian")
    for name, value in summary.data_vars.items():
        if not value.dims:
            known[str(name)] = spelt(value.values) if value.dtype.kind in "mM" else float(value)
    if "smooth" in summary.dims:
        known["smooths"] = {
            str(k): {"edf": float(x)} for k, x in summary["smooth_edf"].to_series().items()
        }
    if "covariate" in summary.dims:
        table = summary[["effect", "effect_sd", "effect_lower", "effect_upper"]].to_dataframe()
        known["covariates"] = table.set_axis(["mean", "sd", "lower", "upper"], axis=1).to_dict(
            "index"
        )
    return known


def report(result: xr.DataTree, summary: xr.Dataset) -> list[str]:
    known = facts(result, summary)
    percent, best = f"{summary.attrs['level'] * 100:g}%", known["method"] == "reml"
    reach = f" ({percent}: {known['edf_lower']:.3g} to {known['edf_upper']:.3g})" * (not best)
    half = float((summary["upper"] - summary["lower"]).median()) / 2
    noise, names = _noise(result), [x.name for x in fitted(result).origin.predictors]
    lines = [
        f"{summary.attrs['y_name']} against {', '.join(names)}, {known['points']} points: "
        f"{known['edf']:.3g} effective degrees of freedom{reach}; "
        f"{noise}; {percent} interval typically ±{half:.2g}."
    ]
    if "smooths" in known:
        each = (f"{name} {x['edf']:.3g}" for name, x in known["smooths"].items())
        lines.append(f"Degrees of freedom: {', '.join(each)}.")
    link = result["curve"].attrs.get("link", "identity")
    for name in [*known.get("covariates", ())][:_MOST_LISTED]:
        scale = f", on the {link} scale" * (link != "identity")
        lines.append(
            f"Effect of {name}{scale}: {_interval(summary.sel(covariate=name), 'effect')}."
        )
    if "peak" in summary:
        lines.append(f"Peak at {peak_text(summary)}, height {_interval(summary, 'peak_height')}.")
        if known["peak_at_end"] > 0.05:
            lines.append(
                f"With probability {known['peak_at_end']:.2f} the curve is highest at an end, so "
                "there may be no peak."
            )
    edited = "edited; " * int(result.attrs["edited"])
    lines.append(f"Model: {edited}{known['ends']} ends, by {METHOD_NAMES[known['method']]}.")
    if best:
        lines[-1] += " The bands leave out the uncertainty of the smoothness and the noise."
    return lines


def _noise(result: xr.DataTree) -> str:
    fit = fitted(result)
    if isinstance(fit.curve, Sampled):
        family = "edited" if result.attrs["edited"] else result["curve"].attrs["family"]
        own = {n: x for n, x in parameters(result).items() if n not in ("roughness", "smoothness")}
        return ", ".join([f"{family} response", *(f"{n} {x['mean']:.3g}" for n, x in own.items())])
    sizes = (fit.curve.noise @ fit.curve.share) * (fit.profile.sd if fit.profile else np.ones(1))
    return (
        f"noise from {sizes.min():.3g} to {sizes.max():.3g}"
        if fit.profile
        else f"noise {sizes[0]:.3g}"
    )


def peak_text(summary: xr.Dataset) -> str:
    return _interval(summary, "peak")


def _interval(summary: xr.Dataset, name: str) -> str:
    """With digits enough to show the interval."""
    values = np.array([summary[name + end].values for end in ("", "_lower", "_upper")])
    if values.dtype.kind in "mM":
        unit = next(
            (u for u in ("D", "m", "s") if values[2] - values[1] > np.timedelta64(3, u)), "us"
        )
        middle, lower, upper = (spelt(x.astype(f"{x.dtype.kind}8[{unit}]")) for x in values)
    else:
        size = np.abs(values).max() or 1.0
        digits = int(np.log10(size / max(values[2] - values[1], 1e-12 * size))) + 3
        middle, lower, upper = (f"{x:.{max(digits, 3)}g}" for x in values)
    return f"{middle} ({summary.attrs['level'] * 100:g}%: {lower} to {upper})"
