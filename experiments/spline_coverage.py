"""Coverage and error of the spline on its test functions, beside SciPy's smoothing spline."""

import argparse
import json
from typing import Any

import numpy as np
from scipy.interpolate import make_smoothing_spline

from hedgerow.models import spline
from hedgerow.models.spline.cases import CASES

from .common import print_table, quiet_fit


def one(case: str, seed: int, args: argparse.Namespace, noise: float) -> dict[str, float]:
    data, truth = spline.simulate(case, seed=seed, size=args.size, noise=noise)
    result = quiet_fit(data, spline, method=args.method, seed=seed)
    found = spline.summarize(result, derivative=True, peak=True)
    curve = truth["curve"].values
    fresh = curve + noise * np.random.default_rng([seed, 1]).standard_normal(args.size)

    def inside(prefix: str, value: Any) -> Any:
        return (found[f"{prefix}lower"] <= value) & (value <= found[f"{prefix}upper"])

    try:
        theirs = make_smoothing_spline(truth["x"].values, data.y)(truth["x"].values)
    except (ValueError, np.linalg.LinAlgError):
        theirs = np.nan
    shares = {
        "pointwise": inside("", curve).mean(),
        "band": inside("band_", curve).all(),
        "prediction": inside("prediction_", fresh).mean(),
        "derivative": inside("derivative_", truth["derivative"]).mean(),
        "peak": inside("peak_", truth["peak"]),
        "warned": bool(json.loads(result.attrs["warnings"])),
    }
    errors = {"RMSE": found["mean"].values - curve, "SciPy's RMSE": theirs - curve}
    return {name: 100 * float(x) for name, x in shares.items()} | {
        name: np.sqrt(np.mean(x**2)) for name, x in errors.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--size", type=int, default=100)
    parser.add_argument("--noises", type=float, nargs="+", default=[0.3])
    parser.add_argument("--method", default="nuts")
    args, rows = parser.parse_args(), []
    for noise in args.noises:
        for index, case in enumerate(CASES):
            runs = [one(case, 1000 * index + seed, args, noise) for seed in range(args.sets)]
            means = {name: np.nanmean([run[name] for run in runs]) for name in runs[0]}
            raised = sum(np.isnan(run["SciPy's RMSE"]) for run in runs)
            figures = {name: f"{x:.3g}" for name, x in means.items()}
            rows.append({"case": case, "noise": noise, **figures, "SciPy raised": raised})
    print_table(rows)


if __name__ == "__main__":
    main()
