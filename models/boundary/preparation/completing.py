"""Fill in clipped pixels, for the pilot's least squares."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtri_exp

from .frame import View
from .pilot import Pilot


def completed(view: View, pilot: Pilot, limits: np.ndarray) -> View:
    """With likely values in place of the clipped ones.

    They follow the pilot's shape, at the size, blur and levels that suit the censored values best.
    """
    (low, high), levels = limits, pilot.levels
    side = (view.values >= high) * 1 - (view.values <= low)
    seen, noise = np.clip(view.values, low, high), min(levels.noise, levels.inside_noise)
    step, some = levels.inside - levels.outside, np.s_[:: len(side) // 30_000 + 1]
    sample, blur = view.where(some), max(pilot.blur or 0.0, 0.3)

    def moved(by: np.ndarray) -> Pilot:
        means = levels.inside + step * np.sinh(by[0]), levels.outside + step * np.sinh(by[1])
        own = levels._make([*means, *[noise * np.exp(by[2])] * 2])
        if pilot.blur is None:
            return replace(pilot, levels=own)
        radius = np.maximum(pilot.radius + blur * by[3], 0.3 * pilot.radius)
        return replace(pilot, radius=radius, blur=blur * np.exp(by[4]), levels=own)

    def cost(by: np.ndarray) -> float:
        trial = moved(by)
        mean, sd = trial.levels.at(trial.share(sample))
        z, beyond = (seen[some] - mean) / sd, side[some] != 0
        total = np.sum(z[~beyond] ** 2 / 2 + np.log(sd[~beyond]))
        return total - log_ndtr(-(z * side[some])[beyond]).sum() + by @ by / 2

    pilot = moved(minimize(cost, np.zeros(5), method="L-BFGS-B", bounds=[(-5, 5)] * 5).x)
    mean, sd = pilot.levels.at(pilot.share(view))
    # Of the tail beyond its limit, each clipped pixel takes a quantile at random.
    tail = log_ndtr(-side * (seen - mean) / sd) - np.random.default_rng(0).exponential(size=len(sd))
    values = np.where(side, mean - side * sd * ndtri_exp(tail), view.values)
    return view._replace(values=values)
