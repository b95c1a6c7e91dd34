"""Test functions on the unit interval, each with mean 0 and standard deviation 1."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ...inference.errors import InputError
from ...inference.settings import one_of, whole_number
from ..scores import inside, known, mean, rmse
from .data import prepare
from .points import Points
from .summary import summarize

CASES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "sine": lambda x: np.sin(2 * np.pi * x),
    "bumps": lambda x: 0.6 * _bump(x, 0.3, 0.09) + _bump(x, 0.7, 0.07),
    "peak": lambda x: np.sin(4 * x - 2) + 2 * _bump(x, 0.5, 0.032),
    "doppler": lambda x: np.sqrt(np.abs(x * (1 - x))) * np.sin(2.1 * np.pi / (x + 0.05)),
}


def simulate(
    case: str, *, seed: int = 0, size: int = 100, noise: float = 0.3
) -> tuple[Points, xr.Dataset]:
    """Noisy points at uniformly random x, and the truth.

    Args:
        case: "sine", one cycle as in the paper; "bumps", two of them; "peak", a sharp one; or
            "doppler", Donoho and Johnstone's wave, which quickens towards 0.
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
    level, sd = shape(fine).mean(), shape(fine).std()
    curve, slope = (shape(x) - level) / sd, (shape(x + 1e-6) - shape(x - 1e-6)) / (2e-6 * sd)
    truth = xr.Dataset({"x": ("row", x), "curve": ("row", curve), "derivative": ("row", slope)})
    truth = truth.assign(peak=fine[shape(fine).argmax()], noise=float(noise))
    return prepare(x, curve + noise * rng.standard_normal(len(x))), truth


def score(result: xr.DataTree, truth: Any, *, level: float = 0.95) -> dict[str, float]:
    """How far a fit is from the `truth` of `simulate`, or from an array with the true curve.

    Returns:
        The mean curve's `rmse` at the rows; the `coverage` of their intervals at `level`; and
        whether the `band_covers` the whole curve. If the truth has them, also the
        `derivative_coverage`, and whether the `peak_covers`.

    Example: `score(fit(data), truth)["rmse"]`
    """
    wanted = {name: name in getattr(truth, "keys", tuple)() for name in ("derivative", "peak")}
    found = summarize(result, level=level, **wanted)  # pyright: ignore[reportArgumentType]
    curve = known(truth, "curve", found["mean"])
    scores = {"rmse": rmse(found["mean"], curve), "coverage": mean(inside(found, "", curve))}
    scores["band_covers"] = float(np.nanmin(inside(found, "band_", curve)))
    for name, column in ("derivative", "derivative_coverage"), ("peak", "peak_covers"):
        if wanted[name]:
            scores[column] = mean(inside(found, f"{name}_", known(truth, name, found[name])))
    return scores


def _bump(x: np.ndarray, middle: float, width: float) -> np.ndarray:
    return np.exp(-(((x - middle) / width) ** 2) / 2)
