"""The answers: whether there is a patch, and where."""

import numpy as np
import xarray as xr

from ...inference.results import draws_of
from ...inference.settings import probability
from .layout import design_of, scene_of
from .maps import coverage, likeliest
from .sampler.patch_moves import REGION

_COPIED = ("converged", "max_rhat", "min_ess", "divergences")


def summarize(result: xr.DataTree, *, level: float = 0.95) -> xr.Dataset:
    """The test's verdict, and the patch's place if there is one.

    The model takes a patch for granted, so it draws a map of pure noise too. Read `p_value` first.

    Returns:
        `p_value`, and `detected` if that is at most 1 - level. By pixel, the `probability` of lying
        in the patch, also where values were left out, and `patch`: the best single region. By
        `axis`, that region's `start` and `stop` as in a slice, each with `_lower` and `_upper`.

    Example:
        >>> summarize(result)[["p_value", "start", "stop"]]
    """
    scene, level = scene_of(result), probability("level", level)
    draws, dims = draws_of(result, REGION, "summarize"), scene["image"].dims
    chances = coverage(draws.values, scene["image"].shape)
    best = likeliest(draws.values, chances)
    p_value = result["scan/p_value"].item() if "scan" in result.children else np.nan
    variables = {"p_value": p_value, "detected": p_value <= 1 - level + 1e-12}
    variables |= {
        "probability": (dims, chances),
        "patch": (dims, coverage(best, chances.shape) > 0),
    }
    tails = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = np.quantile(draws.values, tails, (0, 1), method="inverted_cdf")
    # A patch's first row follows from no earlier one of its own, so the model may leave it out.
    lower[:, 0] = np.maximum(lower[:, 0] - 1, 0)
    for index, end in enumerate(("start", "stop")):
        own = {end: best, f"{end}_lower": lower, f"{end}_upper": upper}
        variables |= {name: ("axis", x[:, index].astype(int)) for name, x in own.items()}
    attributes = {"level": level, "background": design_of(scene).background}
    attributes |= {name: result.attrs[name] for name in _COPIED}
    return xr.Dataset(variables, {"axis": list(dims)}, attributes)
