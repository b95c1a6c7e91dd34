"""Coverage and error of the spline on its test functions, beside SciPy's smoothing spline."""

import itertools
from functools import partial

import numpy as np
from scipy.interpolate import make_smoothing_spline

from hedgerow.inference.problems import Steps
from hedgerow.models import spline
from hedgerow.models.scores import inside, rmse
from hedgerow.models.spline.cases import CASES

from .common import fitted
from .study import Study, parser


def one(case: str, noise: float, size: int, seed: int) -> Steps[dict[str, float]]:
    seed += 1000 * list(CASES).index(case)
    data, truth = spline.simulate(case, seed=seed, noise=noise, size=size)
    result = yield from fitted(data, spline, seed=seed)
    x, curve, ours = truth["x"].values, truth["curve"].values, spline.score(result, truth)
    try:
        theirs = rmse(make_smoothing_spline(x, data.y)(x), curve)
    except (ValueError, np.linalg.LinAlgError):
        theirs = np.nan
    errors = {"RMSE": ours.pop("rmse"), "SciPy's RMSE": theirs}
    even = spline.prepare(x, data.origin.y, noise="plain")
    even = result if data.varying_pace is None else (yield from fitted(even, spline, seed=seed))
    errors["RMSE, one smoothness"] = rmse(spline.summarize(even)["mean"], curve)
    ours["varies"] = data.varying_pace is not None
    fresh = np.random.default_rng([seed, 1]).normal(curve, noise)
    ours["prediction"] = inside(spline.summarize(result), "prediction_", fresh).mean()
    ours["warned"] = result.attrs["warnings"] != "[]"
    return {name: 100 * x for name, x in ours.items()} | errors


def main() -> None:
    study, cells = Study("spline_coverage", parser(__doc__, 100).parse_args()), (0.03, 0.3, 1.5)
    cases = itertools.product(cells, ("sine", "bumps", "peak"))
    trials = {f"{c}, {sd}": partial(one, c, sd, 100) for sd, c in cases}
    trials |= {f"doppler of {n}, 0.3": partial(one, "doppler", 0.3, n) for n in (400, 1000)}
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
