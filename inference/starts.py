"""Where chains start."""

import numpy as np
from scipy.optimize import minimize

from .density import Density
from .errors import InputError

_MOST_SEARCHED = 50


def settle(density: Density) -> tuple[np.ndarray, np.ndarray]:
    """A start and a scale for each coordinate: the plan's hints, polished on the density itself.

    A chain that starts far below the mode turns the difference into speed, and overshoots.
    """
    centre, spread = density.centre.copy(), density.spread.copy()
    if not density.hinted.any():
        return centre, spread
    if (~density.hinted).sum() <= _MOST_SEARCHED:
        _search(density, centre, spread)

    def downhill(step: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = density.gradient.evaluate((centre + spread * step).astype(centre.dtype))
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return 1e300, np.zeros(len(step))
        return -float(value), -(slope * spread).astype(float)

    # The bounds keep it out of a funnel's neck, where the density is high and the mass is not.
    bounds = [(-30, 30)] * len(centre)
    best = minimize(
        downhill, np.zeros(len(centre)), jac=True, bounds=bounds, options={"maxfun": 60}
    )
    return (centre + spread * best.x).astype(centre.dtype), spread


def _search(density: Density, centre: np.ndarray, spread: np.ndarray) -> None:
    """Move the sites that an edit added, in place, to suit the hinted ones."""

    def height(index: int, step: float) -> float:
        position = centre.copy()
        position[index] += step
        return float(np.nan_to_num(density.gradient.evaluate(position)[0], nan=-np.inf))

    # A coordinate search needs no scale, and ends with one: the step that costs about a nat.
    for index in np.tile(np.flatnonzero(~density.hinted), 4):
        for _ in range(60):
            step = float(spread[index])
            down, here, up = (height(index, sign * step) for sign in (-1, 0, 1))
            if max(down, up) > here:
                centre[index] += step if up > down else -step
                spread[index] *= 2
            elif here - max(down, up) > 1:
                spread[index] /= 3
            else:
                break


def scatter(
    density: Density, centre: np.ndarray, spread: np.ndarray, chains: int, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """A position, log density and gradient for each chain, overdispersed about `centre`."""
    found = []
    for _ in range(chains):
        for attempt in range(40):
            noise = rng.uniform(-2, 2, centre.shape).astype(centre.dtype)
            trials = [centre + noise * spread * 0.7**attempt]
            if not density.hinted.any():  # a vague prior's mean can be far out; the origin is not
                trials.append(noise)
            scored = [(x, *density.gradient.evaluate(x)) for x in trials]
            if usable := [s for s in scored if np.isfinite(s[1]) and np.isfinite(s[2]).all()]:
                found.append(max(usable, key=lambda state: state[1]))
                break
        else:
            raise InputError(density.why_not_finite())
    return tuple(np.stack(column) for column in zip(*found, strict=True))
