"""What the residuals about an edge say of a pixel's weight, and of the least noise to assume."""

import numpy as np

from .frame import View
from .pilot import PIXEL_SD, Pilot

_ARCS = 12
_PILOT_ERROR = 0.03  # of the contrast: what its simple profile can miss


def inflation(view: View, pilot: Pilot) -> float:
    """How many times more the outline varies than independent noise would make it.

    A stretch of the outline moves with the sum of the residuals under the edge's profile. At the
    edge itself the fit has absorbed those sums, so they are taken along parallel curves on both
    sides. What is common to a whole curve, such as a halo, is not counted.
    """
    gap, width = pilot.gap(view), max(float(np.hypot(pilot.blur or 0.0, PIXEL_SD)), 0.5)
    mean, sd = pilot.levels.at(pilot.share(view))
    residuals, arc = (view.values - mean) / sd, (view.angle * _ARCS / (2 * np.pi)).astype(int)
    found = []
    for offset in np.outer([-1, 1], 1.5 + width * np.array([2, 3.5, 5])).ravel():
        profile = np.exp(-0.5 * ((gap - offset) / width) ** 2)
        mass, power, total = (
            np.bincount(arc % _ARCS, x, _ARCS) for x in (profile, profile**2, profile * residuals)
        )
        if (seen := power > 1).sum() >= 4:
            centred = total[seen] - mass[seen] * total[seen].sum() / mass[seen].sum()
            found.append(np.sum(centred**2 / power[seen]) / (seen.sum() - 1))
    return max(float(np.mean(found)), 1.0) if found else 1.0


def noise_floor(view: View, pilot: Pilot, pooled: bool, textured: bool) -> float:
    """The least Gaussian noise to assume, where there is too little to hide the model's own error.

    That is 1% of the contrast; or what a blurred edge misses of detail that is finer than any
    outline, such as the steps of a drawn mask. `pooled` regions have one variance.
    """
    gap, (inside, outside, *sds) = pilot.gap(view), pilot.levels
    clear, step = min(1 + 3 * (pilot.blur or 0.0), 0.7 * pilot.radius.min()), inside - outside
    seen = [view.values[side].std() for side in (gap > clear, gap < -clear) if side.sum() > 3]
    if not seen:
        return 0.0
    share, floor = pilot.share(view), 0.01 * max(abs(step), *sds)
    if not textured and (profile := (share * (1 - share)) ** 2).any():
        missed = np.average((view.values - outside - step * share) ** 2, weights=profile)
        if missed - (_PILOT_ERROR * step) ** 2 > 2 * max(*seen, floor) ** 2:
            return float(np.sqrt(missed))
    return floor if (max if pooled else min)(seen) < floor else 0.0
