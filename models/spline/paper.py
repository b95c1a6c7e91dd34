"""The paper's prior, moved to our sites."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist

from ...inference.errors import InputError
from .points import Points


class PowerLaw(dist.ImproperUniform):
    """The improper density `value ** power` on the positive numbers."""

    pytree_data_fields = ("power",)

    def __init__(self, power: Any) -> None:
        super().__init__(dist.constraints.positive, (), (), validate_args=False)
        self.power = power

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        return self.power * jnp.log(value)

    def get_args(self) -> dict[str, Any]:
        return {"power": self.power}


def paper_priors(data: Points) -> dict[str, Any]:
    """λ^(-5/2) dλ dσ is roughness⁵ noise³ in our sites."""
    count, contrasts = len(data.y), data.design.contrasts
    if contrasts < 5:
        raise InputError(
            f"The paper's prior is improper, and so is the posterior with {count} points: these "
            f"ends need {count + 5 - contrasts}. Use the default priors."
        )
    return {"roughness": PowerLaw(5.0), "noise": PowerLaw(3.0)}


def paper_warnings(data: Points) -> list[str]:
    warning = (
        f"With the paper's prior and {len(data.y)} points the curve's posterior variance is "
        "infinite. Use the intervals, and not the sd."
    )
    return [warning] * (data.design.contrasts < 7)
