"""Where chains start."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from ..kernels.hamiltonian import along
from ..kernels.sweep import Sweeping, Walker
from ..problems import Start
from ..tracing import Coordinates

_MOST_SEARCHED, _MOST_TRIALS = 50, 80

Gradient = Callable[[np.ndarray], tuple[Any, Any]]


def scatter(sweep: Sweeping, start: Start, key: Any) -> Walker:
    """Overdispersed, and ever less so until the density and its gradient are finite."""

    def trial(index: Any) -> Walker:
        keys, centre = jax.random.split(jax.random.fold_in(key, index)), start.centre
        noise = start.reach * jax.random.uniform(keys[0], centre.shape, centre.dtype, -1)
        near = centre + along(start.root, noise) * (0.7 ** (index // 2)).astype(centre.dtype)
        # A vague prior's mean can be far out; the origin is not.
        return sweep.init(keys[1], jnp.where(start.vague & (index % 2 == 1), noise, near))

    if not sweep.is_plain:  # its moves may yet find their way
        return trial(jnp.int32(0))

    def unfinished(carry: Any) -> Any:
        index, best = carry
        return (index <= start.vague) | ((best.height == -jnp.inf) & (index < _MOST_TRIALS))

    def again(carry: Any) -> Any:
        (index, best), new = carry, trial(carry[0])
        better = jnp.isfinite(new.height + new.carried.sum()) & (new.height > best.height)
        return index + 1, jax.tree.map(lambda a, b: jnp.where(better, a, b), new, best)

    none = jax.tree.map(jnp.zeros_like, jax.eval_shape(trial, jnp.int32(0)))
    none = none._replace(height=none.height - jnp.inf)
    return jax.lax.while_loop(unfinished, again, (jnp.int32(0), none))[1]


def settle(coordinates: Coordinates, gradient: Gradient) -> tuple[np.ndarray, np.ndarray]:
    """A start and a scale for each coordinate: the hints, polished on the density itself.

    A chain that starts far below the mode turns the difference into speed, and overshoots.
    """
    centre, spread = coordinates.centre.copy(), coordinates.spread.copy()
    if not coordinates.hinted.any():
        return centre, spread
    if (~coordinates.hinted).sum() <= _MOST_SEARCHED:
        _search(gradient, ~coordinates.hinted, centre, spread)

    def downhill(step: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = gradient((centre + spread * step).astype(centre.dtype))
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return 1e300, np.zeros(len(step))
        return -float(value), -(slope * spread).astype(float)

    # The bounds keep it out of a funnel's neck, where the density is high and the mass is not.
    bounds = [(-30, 30)] * len(centre)
    best = minimize(
        downhill, np.zeros(len(centre)), jac=True, bounds=bounds, options={"maxfun": 60}
    )
    return (centre + spread * best.x).astype(centre.dtype), spread


def _search(gradient: Gradient, added: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> None:
    """Move the sites that an edit added, in place, to suit the hinted ones."""

    def height(index: int, step: float) -> float:
        position = centre.copy()
        position[index] += step
        return float(np.nan_to_num(gradient(position)[0], nan=-np.inf))

    # A coordinate search needs no scale, and ends with one: the step that costs about a nat.
    for index in np.tile(np.flatnonzero(added), 4):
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
