"""A Gaussian field under any likelihood for each of its entries.

A Gaussian is fitted to each entry's likelihood, by the model's own gradient. With the field's
prior, those give coordinates and a mass. The model's density accepts, so a poor fit is only slow.
"""

from typing import Any

import jax.numpy as jnp

NODES = -(3**0.5), 0.0, 3**0.5  # Gauss and Hermite's, in standard deviations


def averaged(values: Any) -> Any:
    """Over a normal, from the values at its `NODES`."""
    return (values[0] + 4 * values[1] + values[2]) / 6


def pointwise_gaussians(slopes: Any, mean: Any, sd: Any) -> tuple[Any, Any]:
    """The weight and shift of exp(shift·u - weight·u² / 2), nearest to each entry's likelihood.

    `slopes` holds the log likelihood's gradient at `mean + sd * NODES`. Curvature that is
    averaged over a range suits a kink, such as Laplace's, and a tail, where it may be negative.
    """
    weight = jnp.maximum((slopes[0] - slopes[2]) / (2 * NODES[2] * sd), 0)
    return weight, averaged(slopes) + weight * mean
