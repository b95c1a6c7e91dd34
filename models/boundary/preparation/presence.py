"""Tell whether an outline holds an object, or only what it would find in pure noise."""

import numpy as np
from scipy.special import ndtri

from ...noise import lagged, robust_sd
from .families import Noise
from .frame import Frame, View

_BEYOND_NOISE = 4.0  # sds of the background, which no noise keeps up over an area


def clearness(frame: Frame, view: View, inside: np.ndarray, noise: Noise, excess: float) -> float:
    """What two regions gain over one, as a share of the most that an outline gains in pure noise.

    Ranks make that the same for noise of any distribution. They cap a bright object's gain, which
    its median restores. `excess` is the variance of a wide mean over that under independent noise.
    """
    if min(inside.sum(), (~inside).sum()) < 2:
        return 0.0
    values, two = view.values, noise.levels(view.values, inside)
    steps = two.inside - two.outside, two.inside_noise - two.noise
    asked = [(s, d) for s, d in zip((noise.inside, noise.inside_noise), steps, strict=True) if s]
    if asked and all((side == "higher") != (step > 0) for side, step in asked):
        return 0.0
    bright = 0.0
    if noise.family == "gaussian":
        parts = values[inside], values[~inside]
        if noise.differ != "variance" and (error := sum(robust_sd(x) ** 2 / len(x) for x in parts)):
            step = np.subtract(*map(np.median, parts))
            if abs(step) > _BEYOND_NOISE * robust_sd(parts[1]) and len(parts[0]) > 8:
                return np.inf
            bright = step**2 / error / 8
        shuffled = np.random.default_rng(0).permutation(len(values))
        scores = ndtri((np.arange(len(values)) + 0.5) / len(values))
        values = np.empty_like(scores)
        values[shuffled[np.argsort(view.values[shuffled], kind="stable")]] = scores
    split = noise.log_density(values, noise.levels(values, inside), inside)
    whole = noise.log_density(values, noise.levels(values, np.full(len(inside), 0.5)), 0.5)
    pixels = np.isfinite(frame.values).sum()
    excess = excess if excess > 1 and _is_noise(frame, view, excess) else 1.0
    # Under correlated noise the pilot's waves are free to follow it, and each gains about one.
    waves = min(np.sqrt(np.pi * inside.sum() / excess), 35) * (1 - 1 / excess)
    return max(float(np.sum(split - whole)), bright) / excess / (12 + 1.5 * np.log(pixels) + waves)


def _is_noise(frame: Frame, view: View, excess: float) -> bool:
    """Objects that an outline misses pass for correlation too.

    But noise has normal local means, and its correlation falls as fast after one step as in it.
    """
    raster = frame.raster(view.pixel)
    grid = np.where(held := raster.total(), raster.total(view.values), np.nan) / np.maximum(held, 1)
    near, far = lagged(grid, [(0, 1), (1, 0), (0, 2), (2, 0)])[0].reshape(2, 2).mean(1)
    if far > max(near, 0) ** 1.5 + 0.03:
        return False
    means = raster.read(raster.smooth(view.values, 1.5))
    z, count = (means - means.mean()) / (means.std() or 1.0), 3 * len(means) / (excess + 28)
    return abs(np.mean(z**3)) < 0.1 + 2.5 * np.sqrt(6 / count) and np.mean(z**4) > 1.9
