"""Where chains start."""

import numpy as np

from .density import Density
from .errors import InputError

_MOST_SETTLED = 50


def settle(density: Density) -> tuple[np.ndarray, np.ndarray]:
    """The density's start and scale, with sites that an edit added moved to suit the hinted ones.

    Left at its prior's mean, a new site can throw the others far from their hints in warm-up.
    """
    centre, spread, free = density.centre.copy(), density.spread.copy(), ~density.hinted
    if free.all() or not 0 < free.sum() <= _MOST_SETTLED:
        return centre, spread

    def height(index: int, step: float) -> float:
        position = centre.copy()
        position[index] += step
        return float(np.nan_to_num(density.gradient.evaluate(position)[0], nan=-np.inf))

    # A coordinate search needs no scale, and ends with one: the step that costs about a nat.
    for index in np.tile(np.flatnonzero(free), 4):
        for _ in range(60):
            step = spread[index]
            down, here, up = (height(index, sign * step) for sign in (-1, 0, 1))
            if max(down, up) > here:
                centre[index] += step if up > down else -step
                spread[index] *= 2
            elif here - max(down, up) > 1:
                spread[index] /= 3
            else:
                break
    return centre, spread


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
