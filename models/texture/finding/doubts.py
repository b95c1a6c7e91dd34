"""What a user should know about the patches that were outlined."""

import numpy as np
import xarray as xr

from ..detection.inspection import clear_correlation
from ..frame import Frame
from ..layout import patches_of
from .outlines import outline_of
from .patches import LEVEL, MOST_PATCHES, Findings


def doubts_about(result: xr.DataTree, data: Frame, found: Findings) -> list[str]:
    test, design, shape, doubts = found.test, data.origin.design, data.image.shape, []
    if test["p_value"] > LEVEL:
        return []
    patches = patches_of(result)
    outlines = [outline_of(x, shape) for x in patches]
    if found.unasked:
        doubts.append(
            f"There is more than one patch: the test found {found.unasked} more, which are left "
            "out. Ask for all patches to see them."
        )
    if len(patches) == MOST_PATCHES:
        doubts.append(f"The search ends at {MOST_PATCHES} patches. Test the image in parts.")
    taken = (sum(x.chances for x in outlines) >= 0.05) | (found.zones > 0)
    outside = np.where(taken, np.nan, data.origin.usable)
    if not data.textured and (rest := clear_correlation(outside, max(design.orders))):
        doubts.append(
            f"Outside the patch, neighbours still correlate at {rest:.2f}. There is more than one "
            "patch, or the background is not white: then the p-value only says so, and the "
            "background should be taken as textured."
        )
    window = tuple(map(slice, test["start"].values, test["stop"].values))
    if test["excess"] > 1 and not outlines[0].mask[window].any():
        doubts.append(
            "The test's strongest window lies away from the model's patch, so there may be two, or "
            "outliers may have drawn the model to them. Exclude one, and fit again."
        )
    return doubts
