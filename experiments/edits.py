"""Edits that users try first, each as a few replaced lines in the copy from `hedgerow edit`."""

from functools import cache
from typing import Any

from hedgerow.cli.edit import source

_ANY_FAMILY = {'if data.family != "gaussian":': "if True:"}
_POINTS = 'dist.StudentT(numpyro.sample("tails", dist.Gamma(2.0, 0.1)), mean, scale)'

EDITS = {
    ("spline", "Laplace"): _ANY_FAMILY | {_POINTS: "dist.Laplace(mean, scale)"},
    ("spline", "gamma"): _ANY_FAMILY
    | {
        "HalfCauchy(data.spread))\n    mean": "HalfNormal(1.0))\n    mean",
        "data.total_weight / noise**2)": 'data.total_weight / noise**2, "log")',
        _POINTS: "dist.Gamma(noise**-2, noise**-2 / mean)",
    },
    ("spline", "a covariate"): _ANY_FAMILY
    | {
        _POINTS: 'dist.Normal(mean + numpyro.sample("slope", dist.Normal(0, 5)) '
        "* jnp.cos(data.rows), scale)"
    },
}


@cache
def edited(model: str, name: str) -> Any:
    text, found = source(model), {}
    for old, new in EDITS[model, name].items():
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    exec(compile(text, f"my_{model}.py", "exec"), found)
    return found["model"]
