"""The paper's priors, moved to our sites."""

from dataclasses import replace
from typing import Any

import numpyro.distributions as dist

from ...inference.priors import root_of_inverse_gamma
from ...inference.tracing import by_paper
from .areas import Areas

_VAGUE, _COEFFICIENT_SD = 0.01, 100.0


def paper_priors(data: Areas) -> dict[str, Any]:
    """The intercept's prior goes to `level`, and the dispersion is continuous."""
    priors = {
        "level": dist.Normal(0.0, _COEFFICIENT_SD),
        "spread": root_of_inverse_gamma(_VAGUE, _VAGUE),
        "concentration": dist.Gamma(_VAGUE, _VAGUE),
    }
    if data.origin.names:
        priors["slopes"] = dist.Normal(0.0, _COEFFICIENT_SD)
    if data.family == "gaussian":
        priors["noise"] = priors["spread"]
    if data.family == "negative-binomial":
        priors["dispersion"] = dist.Uniform(1.0, 100.0)
    return priors


by_paper.register(Areas, lambda data: (replace(data, reach=1), paper_priors(data)))
