"""The answers: whether there is a patch, and where."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from ...inference.settings import probability
from .blobs import outline_length
from .finding.outlines import Outline, outline_of
from .layout import Stored, design_of, patches_of, scene_of
from .maths.lattice import complete, earlier
from .maths.regions import sides
from .maths.windows import bounds

_COPIED = ("converged", "max_rhat", "min_ess", "divergences")
_LISTED = 0.05  # the level at which "all" patches were found
_MISFIT = 2  # pixels, by which the box around a photograph's patch may be off
_DRIFT = 0.6  # pixels all round, divided by the weight


def summarize(result: xr.DataTree, *, level: float = 0.95) -> xr.Dataset:
    """The test's verdict, and each patch's place.

    The model takes a patch for granted, so it draws a map of pure noise too. Read `p_value` first.

    Returns:
        `p_value`, and `detected` if that is at most 1 - level. By pixel, the `probability` of lying
        in a patch, also where values were left out; `patch`, the best outline; and `labels`, which
        numbers the patches. By `axis`, the box around the strongest patch: `start` and `stop` as in
        a slice. By `object`, each patch's `area`, `centre`, `box`, `shape`, `weight` and
        `patch_p_value`. Boxes and areas come with `_lower` and `_upper`.

    Example:
        >>> summarize(result)[["p_value", "start", "stop", "area"]]
    """
    scene, level = scene_of(result), probability("level", level)
    design, image, patches = design_of(scene), scene["image"], patches_of(result)
    listed = [x.number for x in patches if design.most or not x.p_value > _LISTED]
    clear, labels, rows = np.ones(image.shape), np.zeros(image.shape, np.uint8), []
    for patch in patches:
        outline = outline_of(patch, image.shape)
        rows.append(_row(patch, outline, level, design.background == "textured"))
        if patch.number in listed:
            clear *= 1 - outline.chances
            labels[outline.mask & (labels == 0)] = patch.number
    p_value = patches[0].p_value
    variables: dict[str, Any] = {"p_value": p_value, "detected": p_value <= 1 - level + 1e-12}
    by_pixel = {"probability": 1 - clear, "patch": labels > 0, "labels": labels}
    variables |= {name: (image.dims, x) for name, x in by_pixel.items()}
    for index, end in enumerate(("start", "stop")):
        variables |= {
            end + x: ("axis", rows[0][f"box{x}"][:, index]) for x in ("", "_lower", "_upper")
        }
    for name in rows[0]:
        column = np.array([row[name] for row in rows])[: len(listed)]
        variables[name] = ("object", "axis", "end")[: column.ndim], column
    attributes = {"level": level, "background": design.background}
    attributes |= {name: result.attrs[name] for name in _COPIED}
    coords = {"axis": list(image.dims), "end": ["start", "stop"], "object": np.array(listed, int)}
    return xr.Dataset(variables, coords, attributes)


def _row(patch: Stored, outline: Outline, level: float, textured: bool) -> dict[str, Any]:
    """The pixels just after a seam follow from neighbours of the other texture, so neither fits.

    The model may leave out a patch's first ones, and on a texture take in those after its last.
    In a photograph, the whole outline may be off by a pixel or two besides.
    """
    mask, tails, regions = outline.mask, [(1 - level) / 2, (1 + level) / 2], patch.regions
    lower, upper = np.quantile(regions, tails, (0, 1), method="inverted_cdf").astype(int)
    if patch.blob is not None:  # a rough draw's box is too large, so the sure pixels bound it
        sure = bounds(outline.chances >= min(tails[1], outline.chances.max()))
        lower, upper = np.minimum(lower, sure), np.maximum(upper, sure)
    misfit = patch.weight < 1
    slack = patch.side // 2 + _MISFIT * misfit
    lower = np.maximum(lower - slack - [1, textured and patch.blob is not None], 0)
    upper = np.minimum(upper + slack, np.array(mask.shape)[:, None])
    areas = (
        sides(regions).prod(-1) if patch.blob is None else np.asarray(patch.sites["posterior/area"])
    )
    least, area, most = np.quantile(areas, [tails[0], 0.5, tails[1]], method="inverted_cdf")
    least, most = np.fmin(least, patch.least), np.fmax(most, patch.most)
    seam = np.sum(mask & ~complete(mask, earlier(1, mask.ndim)))
    seam += misfit * np.clip(_DRIFT / patch.weight, 1, _MISFIT + 1) * outline_length(mask)
    box = bounds(mask)
    return {
        "patch_p_value": patch.p_value,
        "shape": "rectangle" if patch.blob is None else "blob",
        "weight": patch.weight,
        "area": int(area),
        "area_lower": int(max(least - seam * (textured or (patch.blob is not None) / 2), 0)),
        "area_upper": int(min(most + seam, mask.size)),
        "centre": ndimage.center_of_mass(outline.chances),
        "box": box,
        "box_lower": lower,
        "box_upper": upper,
    }
