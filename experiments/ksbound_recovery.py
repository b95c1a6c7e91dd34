"""How well KSBound finds planted boundaries, and whether its intervals cover."""

import re
import warnings
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from scipy.sparse.csgraph import laplacian

from hedgerow.inference import FitWarning, sample
from hedgerow.inference.problems import Steps
from hedgerow.models import ksbound
from hedgerow.models.graphs import adjacency
from hedgerow.models.ksbound.sampler.starts import default_jump

from .common import fitted, quiet_fit
from .study import Study, parser, with_error

ROWS: dict[str, dict[str, Any]] = {
    "districts, poisson, 50": {},
    "districts, poisson, 5": {"size": 5.0},
    "districts, poisson, 500": {"size": 500.0},
    "districts, binomial": {"family": "binomial"},
    "districts, negative binomial": {"family": "negative-binomial"},
    "districts, gaussian": {"family": "gaussian"},
    "districts, poisson, 50, reach 1": {"reach": 1},
    "districts, poisson, 5, reach 1": {"size": 5.0, "reach": 1},
    "districts, gaussian, reach 1": {"family": "gaussian", "reach": 1},
    "districts, poisson, 50, smooth part": {"smooth": True},
    "flat, poisson, 50": {},
    "flat, gaussian": {"family": "gaussian"},
    "smooth, poisson, 50": {},
    "smooth, poisson, 50, smooth part": {"smooth": True},
    "smooth, gaussian": {"family": "gaussian"},
    "smooth, gaussian, smooth part": {"family": "gaussian", "smooth": True},
    "model, poisson, 5": {"size": 5.0},
    "model, poisson, 200": {"size": 200.0},
}
_AGAINST_BYM2 = "(districts|smooth), (poisson, 50?|gaussian)"


def from_the_model(**options: Any) -> tuple[Any, xr.Dataset]:
    """Clusters and data drawn from the model, with a spread of 0.5. A boundary is a true jump."""
    data, truth = ksbound.simulate("flat", **options)
    origin, gaussian = data.origin, data.family == "gaussian"
    fixed = {"level": 0.0, "slopes": float(truth["slope"]), "spread": 0.5}
    fixed |= {"noise": 0.2} if gaussian else {}
    drawn = quiet_fit(
        data, ksbound, priors=fixed, prior_only=True, chains=1, draws=1, seed=options["seed"]
    ).isel(chain=0, draw=0)
    table = {
        "y": drawn["prior_predictive/y"].values,
        "x": origin.covariates[:, 0],
        "e": origin.size,
    }
    data = ksbound.prepare(
        table,
        response="y",
        covariates=["x"],
        edges=origin.edges,
        family=origin.family,
        expected=None if gaussian else "e",
    )
    jumps = np.ptp(drawn["prior/effect"].values[origin.edges], axis=1) > default_jump(data)
    return data, truth.assign(fitted=drawn["prior/fitted"].variable, boundary=("edge", jumps))


def bym2(**data: Any) -> None:
    """Riebler and others' (2016) model, with a half-normal size and a Beta share."""
    level = numpyro.sample("level", dist.Normal(0.0, 5.0))
    level += numpyro.sample("slope", dist.Normal(0.0, 2.5)) * data["x"]
    size = numpyro.sample("size", dist.HalfNormal(1.0))
    share = numpyro.sample("share", dist.Beta(0.5, 0.5))
    weights = numpyro.sample("weights", dist.Normal().expand(data["x"].shape).to_event())
    variances = share * data["variances"] + 1 - share
    predictor = level + size * data["vectors"] @ (jnp.sqrt(variances) * weights)
    if "expected" in data:
        fitted = numpyro.deterministic("fitted", jnp.exp(predictor))
        numpyro.sample("y", dist.Poisson(data["expected"] * fitted), obs=data["y"])
    else:
        noise = numpyro.sample("noise", dist.HalfNormal(1.0))
        fitted = numpyro.deterministic("fitted", predictor)
        numpyro.sample("y", dist.Normal(fitted, noise), obs=data["y"])


def by_bym2(data: Any, seed: int) -> np.ndarray:
    """The fitted values' means."""
    values, vectors = np.linalg.eigh(
        laplacian(adjacency(data.origin.edges, len(data.y)).toarray() * 1.0)
    )
    variances = np.append(0, 1 / values[1:])
    variances /= np.exp(np.log(vectors**2 @ variances).mean())
    given = {"y": data.y, "x": data.covariates[:, 0], "vectors": vectors, "variances": variances}
    given |= {"expected": data.size} if data.family == "poisson" else {}
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        result = sample(bym2, given, seed=seed, chains=2, draws=500, progress=False)
    return result["posterior/fitted"].values.mean((0, 1))


def one(name: str, layout: str, seed: int) -> Steps[dict[str, Any]]:
    case = name.partition(",")[0]
    make = from_the_model if case == "model" else partial(ksbound.simulate, case)
    data, truth = make(seed=seed, layout=layout, **ROWS[name])
    result = yield from fitted(data, ksbound, seed=seed)
    found = ksbound.score(result, truth) | {"converged": result.attrs["converged"]}
    shares = {x: 100 * found[x] for x in ("coverage", "slope_coverage", "converged")}
    peer = by_bym2(data, seed) if re.fullmatch(_AGAINST_BYM2, name) else np.nan
    found["BYM2's rmse"] = np.sqrt(np.mean((peer - truth["fitted"].values) ** 2))
    return {x: found[x] for x in ("true", "listed", "false", "f1", "rmse", "BYM2's rmse")} | shares


def over_time(layout: str, seed: int) -> Steps[dict[str, Any]]:
    """Eight periods at 5 expected cases, in one fit and in eight."""
    data, truth = ksbound.simulate("districts", seed=seed, layout=layout, size=5.0, periods=8)
    result = yield from fitted(data, ksbound, seed=seed)
    found, origin, listed = ksbound.summarize(result), data.origin, []
    for own in np.split(np.arange(len(data.y)), data.periods):
        table = {"y": origin.y[own], "e": origin.size[own], "x": origin.covariates[own, 0]}
        alone = ksbound.prepare(
            table, response="y", expected="e", covariates=["x"], edges=origin.borders
        )
        listed.append(ksbound.summarize((yield from fitted(alone, ksbound, seed=seed)))["boundary"])
    scores, true, changed = (
        ksbound.score(result, truth),
        truth["boundary"].values,
        truth["changed"].values,
    )
    return {x: scores[x] for x in ("true", "listed", "false", "f1")} | {
        "separate f1": 2 * np.sum(true & listed) / (true.sum() + np.sum(listed)),
        "right step": 100 * (found["p_change"].values.sum(1).argmax() == changed.sum(1).argmax()),
        "true changes": changed.sum(),
        "listed changes": found["changed"].sum(),
        "false changes": np.sum(found["changed"].values & ~changed),
        "coverage": 100 * scores["coverage"],
        "converged": 100 * result.attrs["converged"],
    }


def main() -> None:
    flags = parser(__doc__, 100)
    flags.add_argument("--layout", default="grid", help="each irregular map compiles anew")
    args = flags.parse_args()
    study = Study(f"ksbound_recovery-{args.layout}", args)
    single = {name: partial(one, name, args.layout) for name in ROWS}
    for trials in single, {"eight periods": partial(over_time, args.layout)}:
        study.report(
            [
                {"map": name, "maps": len(runs)}
                | {
                    n: with_error(x, 2 if "f1" in n else 3 if "rmse" in n else 1)
                    for n, x in runs.items()
                }
                for name, runs in study.run(trials, quick="districts, poisson, 50$").items()
            ]
        )


if __name__ == "__main__":
    main()
