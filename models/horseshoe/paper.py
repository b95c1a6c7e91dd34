"""The paper's priors, moved to our sites."""

from typing import Any

import numpyro.distributions as dist

from ...inference.priors import root_of_inverse_gamma
from .frame import Frame


def paper_priors(data: Frame) -> dict[str, Any]:
    """They are for z-scores: in units of the noise, unless the frame is taken as it is."""
    unit = 1.0 if data.origin.design.standardized == "none" else float(data.noise)
    vague = root_of_inverse_gamma(0.1, 0.1 * unit**2)
    priors = {"noise": vague, "scale": vague, "dependence": dist.Beta(10.0, 1.0)}
    if data.family == "poisson":
        del priors["noise"]
    return priors | ({"cut": dist.Uniform(0.0, 10 * unit)} if data.shrinkage != "horseshoe" else {})
