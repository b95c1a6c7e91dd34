"""Coverage and error of sums of terms, on simulated truth."""

from functools import partial
from typing import Any

import numpy as np
from scipy import signal
from scipy.special import expit

from hedgerow.inference.problems import Steps
from hedgerow.models import spline
from hedgerow.models.scores import inside, rmse

from .common import fitted
from .study import Study, parser, with_error

ROWS = ("gaussian", "gaussian, strong", "poisson", "negative binomial", "binomial", "wild points")
ROWS += ("uneven noise", "correlated noise", "groups", "a season and covariates", "a surface")


def three_smooths(size: int, rng: np.random.Generator) -> tuple[dict[str, Any], np.ndarray]:
    """Gu and Wahba's (1991) test functions, with a mean of about 7.9 and an sd of 3.3."""
    a, b, c = rng.random((3, size))
    bumps = 0.2 * c**11 * (10 * (1 - c)) ** 6 + 10 * (10 * c) ** 3 * (1 - c) ** 10
    return {"a": a, "b": b, "c": c}, 2 * np.sin(np.pi * a) + np.exp(2 * b) + bumps


def simulated(name: str, seed: int, size: int = 400) -> tuple[dict[str, Any], np.ndarray]:
    """The arguments of `prepare`, and the true mean."""
    x, mean = three_smooths(size, rng := np.random.default_rng([seed, ROWS.index(name)]))
    (a, b, c), noise, given = x.values(), rng.standard_normal(size), {"x": x}
    kind = rng.choice(["p", "q", "r"], size)
    if name in ("poisson", "negative binomial"):
        mean = np.exp(mean / 4 - 1)
        return given | {
            "y": rng.poisson(mean * (1 if name == "poisson" else rng.gamma(3, 1 / 3, size)))
        }, mean
    if name == "binomial":
        return given | {"y": 1.0 * (rng.random(size) < (mean := expit(mean / 2 - 4)))}, mean
    if name == "wild points":
        noise = rng.standard_t(2, size) / 2
    elif name == "uneven noise":
        noise *= 0.2 + 1.3 * b**2
    elif name == "correlated noise":
        noise[np.argsort(a)] = signal.lfilter([0.51**0.5], [1, -0.7], noise)
    elif name == "groups":
        given = {"x": {"a": a}, "by": kind}
        mean = np.select([kind == "p", kind == "q"], [4 * np.sin(6 * a), 3 * a], 2 + 4 * a**3)
    elif name == "a season and covariates":
        given = {"x": {"a": a, "month": 60 * b}, "period": {"month": 12}}
        given["covariates"] = {"c": c, "kind": kind}
        mean = 2 * np.sin(np.pi * a) + np.exp(np.cos(10 * np.pi * b)) + 3 * c + (kind == "q")
    elif name == "a surface":
        given = {"x": {"a": a}, "surface": {"b": b, "c": c}}
        mean = 2 * np.sin(np.pi * a) + 6 * np.exp(-((b - 0.3) ** 2 + (c - b) ** 2) / 0.1)
    return given | {"y": mean + noise * (0.3 if name == "gaussian, strong" else 2)}, mean


def one(name: str, seed: int) -> Steps[dict[str, Any]]:
    given, mean = simulated(name, seed)
    data = spline.prepare(**given)
    result = yield from fitted(data, spline, seed=seed)
    found = spline.summarize(result)
    shares = {
        "pointwise": inside(found, "", mean).mean(),
        "band": inside(found, "band_", mean).min(),
    }
    shares |= {"noise term": bool(set(data.terms) - {"counts"}), "varies": bool(data.origin.varied)}
    shares["converged"] = result.attrs["converged"]
    return {key: 100 * x for key, x in shares.items()} | {"RMSE": rmse(found["mean"], mean)}


def main() -> None:
    study = Study("spline_additive", parser(__doc__, 40).parse_args())
    study.report(
        [
            {"data": name, "sets": len(runs)}
            | {column: with_error(x, 3 if column == "RMSE" else 1) for column, x in runs.items()}
            for name, runs in study.run(
                {x: partial(one, x) for x in ROWS}, quick="gaussian$"
            ).items()
        ]
    )


if __name__ == "__main__":
    main()
