"""The paper's priors, moved to our sites."""

from typing import Any

import numpy as np
import numpyro.distributions as dist

from .areas import Areas

_VAGUE, _COEFFICIENT_SD = 0.01, 100.0


def paper_priors(data: Areas) -> dict[str, Any]:
    """The intercept's prior goes to `level`, and the dispersion is continuous."""

    def root_of_variance() -> Any:
        variance = dist.InverseGamma(_VAGUE, _VAGUE)
        return dist.TransformedDistribution(
            variance, dist.transforms.PowerTransform(np.float64(0.5))
        )

    priors = {
        "level": dist.Normal(0.0, _COEFFICIENT_SD),
        "spread": root_of_variance(),
        "concentration": dist.Gamma(_VAGUE, _VAGUE),
    }
    if data.origin.names:
        priors["slopes"] = dist.Normal(0.0, _COEFFICIENT_SD)
    if data.family == "gaussian":
        priors["noise"] = root_of_variance()
    if data.family == "negative-binomial":
        priors["dispersion"] = dist.Uniform(1.0, 100.0)
    return priors
