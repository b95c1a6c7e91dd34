"""The spline's part of `experiments.benchmark`."""

from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import make_smoothing_spline

from hedgerow.models import spline

from .common import peak_gigabytes, quiet_fit, timed


def growth(amplitude: float, quick: bool) -> list[dict[str, Any]]:
    """From unsorted arrays to the posterior by NUTS, and on to every band at every point."""
    rows = []
    for size in (100, 1000) if quick else (100, 10_000, 100_000, 1_000_000):
        for seed in range(2):  # the first data set compiles
            rng = np.random.default_rng(seed)
            x = rng.random(size)
            y = x + amplitude * np.sin(2 * np.pi * x) + 0.3 * rng.standard_normal(size)
            result, fitting = timed(lambda x=x, y=y: quiet_fit(spline.prepare(x, y), spline))
            _, summing = timed(partial(spline.summarize, result))
            row = {
                "points": f"{size:,}",
                "converged": bool(result.attrs["converged"]),
                "prepare and fit": round(fitting, 2),
                "summarize": round(summing, 2),
                "seconds": round(fitting + summing, 2),
                "peak GB": peak_gigabytes(),
            }
            rows += [row] * seed
    return rows


def against_scipy(quick: bool) -> list[dict[str, Any]]:
    """Medians over data sets of 1,000 points, from the arrays to the choice of smoothness."""
    x, spent = np.linspace(0, 1, 1000), {}
    for seed in range(2 if quick else 8):
        y = np.sin(2 * np.pi * x) + np.random.default_rng(seed).normal(0, 0.3, len(x))
        runs = {"SciPy": partial(make_smoothing_spline, x, y)}
        for method in ("nuts", "quadrature", "reml"):
            runs[method] = lambda y=y, m=method: quiet_fit(spline.prepare(x, y), spline, method=m)
        for name, run in runs.items():
            spent.setdefault(name, []).append(timed(run)[1])
    return [{name: round(np.median(each[1:]), 3) for name, each in spent.items()}]


MEASUREMENTS = {
    "1,000 points, against SciPy": against_scipy,
    "a sine, once compiled": partial(growth, 1.4),
    "a straight line, once compiled": partial(growth, 0.0),
}
