"""The spline's part of `experiments.benchmark`."""

from functools import partial
from typing import Any

import arviz_stats
import numpy as np
import pandas as pd
from scipy.interpolate import make_smoothing_spline

from hedgerow.models import spline

from .common import peak_gigabytes, quiet_fit, timed
from .spline_additive import three_smooths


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


def _counts(size: int, seed: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    x, truth = three_smooths(size, rng := np.random.default_rng(seed))
    return x, rng.poisson(np.exp(truth / 4))


def _least_ess(result: Any, names: list[str]) -> float:
    ess = arviz_stats.ess(result, var_names=names)
    return min(float(ess[name].min()) for name in names)


def three_poisson(size: int, quick: bool) -> list[dict[str, Any]]:
    """`prepare` and `fit`. A new data set may need other knots, so each is first compiled."""
    rows = []
    for seed in range(1 if quick or size > 10_000 else 3):
        x, y = _counts(3000 if quick else size, seed)
        quiet_fit(spline.prepare(x, y), spline, warmup=0, draws=4)
        result, seconds = timed(lambda x=x, y=y: quiet_fit(spline.prepare(x, y), spline))
        ess = _least_ess(result, ["roughness", "coefficients"])
        row = {"rows": f"{len(y):,}", "converged": bool(result.attrs["converged"])}
        row |= {"coefficients": result["posterior"].sizes["spline"], "bulk ESS": round(ess)}
        row |= {"seconds": round(seconds, 1), "ESS a second": round(ess / seconds, 1)}
        row["summarize"] = round(timed(partial(spline.summarize, result))[1], 1)
        rows.append(row | {"peak GB": peak_gigabytes()})
    return rows


def against_bambi(quick: bool) -> list[dict[str, Any]]:
    """Bambi has no penalised smooth, so its splines are free. Only its sampling is timed."""
    try:
        import bambi
    except ImportError:
        return [{"Bambi": "is in the extra `peers`"}]
    x, y = _counts(300 if quick else 10_000, 0)
    data = spline.prepare(x, y, smoothness="constant")
    quiet_fit(data, spline, warmup=0, draws=4)
    result, seconds = timed(partial(quiet_fit, data, spline))
    ours = _least_ess(result, ["roughness", "coefficients"])
    formula = "y ~ " + " + ".join(f"bs({name}, df=19)" for name in x)
    model = bambi.Model(formula, pd.DataFrame(x | {"y": y}), family="poisson")
    draws = 20 if quick else 500
    run = partial(model.fit, draws, draws, chains=2, cores=1, progressbar=False, random_seed=0)
    found = run()
    ess = min(float(x.min()) for x in arviz_stats.ess(found.posterior).data_vars.values())
    spent = found.posterior.attrs["sampling_time"]
    return [
        {"sampler": name, "ESS": round(n), "seconds": round(t, 1), "ESS a second": round(n / t, 2)}
        for name, n, t in (("hedgerow", ours, seconds), ("Bambi", ess, spent))
    ]


MEASUREMENTS = {
    "three Poisson smooths, 10,000 rows": partial(three_poisson, 10_000),
    "three Poisson smooths, a million rows": partial(three_poisson, 1_000_000),
    "three Poisson smooths, against Bambi": against_bambi,
    "1,000 points, against SciPy": against_scipy,
    "a sine, once compiled": partial(growth, 1.4),
    "a straight line, once compiled": partial(growth, 0.0),
}
