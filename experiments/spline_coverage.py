"""Coverage and error of the spline on its test functions, beside SciPy's smoothing spline."""

import itertools
import json
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import make_smoothing_spline

from hedgerow.inference.problems import Steps
from hedgerow.models import spline
from hedgerow.models.spline.cases import CASES

from .common import fitted
from .study import Study, parser


def one(case: str, noise: float, seed: int) -> Steps[dict[str, float]]:
    seed += 1000 * list(CASES).index(case)
    data, truth = spline.simulate(case, seed=seed, noise=noise)
    result = yield from fitted(data, spline, seed=seed)
    found = spline.summarize(result, derivative=True, peak=True)
    curve = truth["curve"].values
    fresh = curve + noise * np.random.default_rng([seed, 1]).standard_normal(len(curve))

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
    study, cells = Study("spline_coverage", parser(__doc__, 100).parse_args()), (0.03, 0.3, 1.5)
    trials = {f"{c}, {sd}": partial(one, c, sd) for sd, c in itertools.product(cells, CASES)}
    study.report(
        [
            {"curve, noise": name, "sets": len(runs)}
            | {column: f"{x.mean():.3g}" for column, x in runs.items()}
            | {"SciPy raised": runs["SciPy's RMSE"].isna().sum()}
            for name, runs in study.run(trials, quick="sine, 0.3").items()
        ]
    )


if __name__ == "__main__":
    main()
