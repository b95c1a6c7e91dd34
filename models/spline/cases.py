"""Test functions on the unit interval, each with mean 0 and standard deviation 1."""

from collections.abc import Callable
from numbers import Real

import numpy as np
import xarray as xr

from ...inference.errors import InputError
from ...inference.settings import one_of, whole_number
from .data import prepare
from .points import Points

CASES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "sine": lambda x: np.sin(2 * np.pi * x),
    "bumps": lambda x: 0.6 * _bump(x, 0.3, 0.09) + _bump(x, 0.7, 0.07),
    "peak": lambda x: np.sin(4 * x - 2) + 2 * _bump(x, 0.5, 0.032),
}


def simulate(
    case: str, *, seed: int = 0, size: int = 100, noise: float = 0.3
) -> tuple[Points, xr.Dataset]:
    """Noisy points at uniformly random x, and the truth.

    Args:
        case: "sine", one cycle as in the paper; "bumps", two of them; or "peak", a sharp one.
        size: the number of points.
        noise: its standard deviation.

    Returns:
        The data, and a Dataset with `x`, `curve` and `derivative` by `row`, `peak` and `noise`.

    Example:
        >>> data, truth = simulate("bumps", seed=1)
    """
    shape = CASES[one_of("case", case, tuple(CASES))]
    if not (isinstance(noise, Real) and 0 <= noise < np.inf):
        raise InputError(f"noise must be a number from 0 up, not {noise!r}.")
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    x, fine = np.sort(rng.random(whole_number("size", size, 4))), np.linspace(0, 1, 100_001)
    mean, sd = shape(fine).mean(), shape(fine).std()
    curve, slope = (shape(x) - mean) / sd, (shape(x + 1e-6) - shape(x - 1e-6)) / (2e-6 * sd)
    truth = xr.Dataset({"x": ("row", x), "curve": ("row", curve), "derivative": ("row", slope)})
    truth = truth.assign(peak=fine[shape(fine).argmax()], noise=float(noise))
    return prepare(x, curve + noise * rng.standard_normal(len(x))), truth


def _bump(x: np.ndarray, middle: float, width: float) -> np.ndarray:
    return np.exp(-(((x - middle) / width) ** 2) / 2)
