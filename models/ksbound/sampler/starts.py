"""Rough estimates from the data alone: where chains start, and what counts as a jump."""

from typing import NamedTuple

import numpy as np

from ....inference.tracing import Hints
from ..areas import Areas, rough_predictor

_RATIO, _GAUSSIAN_JUMP = 1.5, 0.75


class Rough(NamedTuple):
    """A regression on the covariates and the periods, which ignores the map.

    spread: of the residuals, beyond what the counts explain.
    strength: a typical area's precision, in units of that spread.
    """

    coefficients: np.ndarray
    errors: np.ndarray
    spread: float
    strength: float


def regress(data: Areas) -> Rough:
    seen = data.observed
    value, variance = rough_predictor(data.family, data.y[seen], data.size[seen])
    later = np.repeat(np.tri(data.periods)[:, 1:], len(data.modes), 0)
    columns = np.hstack([data.covariates - data.covariate_means, later - later.mean(0)])[seen]
    units = np.concatenate([[1.0], data.covariate_sds, np.ones(data.periods - 1)])
    x = np.column_stack([np.ones(len(value)), columns]) / units
    spread, coefficients, covariance = float(data.scale), np.zeros(len(units)), np.eye(len(units))
    for _ in range(5):
        weight = 1 / (variance + spread**2)
        covariance = np.linalg.pinv(x.T @ (weight[:, None] * x))
        coefficients = covariance @ (x.T @ (weight * value))
        excess = np.average((value - x @ coefficients) ** 2 - variance, weights=weight**2)
        least = 1e-9 * data.scale if data.family == "gaussian" else np.sqrt(variance.min()) / 2
        spread = float(np.sqrt(max(excess, least**2)))
    strength = np.inf if data.family == "gaussian" else spread**2 / np.median(variance)
    return Rough(
        coefficients / units, np.sqrt(np.diag(covariance)) / units, spread, float(strength)
    )


def default_jump(data: Areas) -> float:
    """A risk or odds ratio of 1.5; or, in a Gaussian map, 3/4 of the residuals' scatter."""
    return _GAUSSIAN_JUMP * regress(data).spread if data.family == "gaussian" else np.log(_RATIO)


def hints(data: Areas) -> Hints:
    rough = regress(data)
    share = np.sqrt(0.5) if data.family == "gaussian" else 1.0
    scales = {"spread": share * rough.spread, "noise": share * rough.spread}
    scales |= {"scatter": float(data.grain), "smooth_size": rough.spread / 2}
    scales |= {"concentration": 1.0, "dispersion": 12.0}
    relative = min(0.3, 2 / np.sqrt(data.observed.sum()))

    def named(values: np.ndarray) -> dict[str, np.ndarray]:
        slopes, steps = np.split(values[1:], [len(data.covariate_sds)])
        return {"level": values[0], "slopes": slopes, "steps": steps}

    return Hints(
        start=named(rough.coefficients) | scales | {"sudden": 0.0},
        spread=named(rough.errors) | {"sudden": 1.5} | {n: relative * x for n, x in scales.items()},
    )
