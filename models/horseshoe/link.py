"""The copula link that turns a standard normal surface into half-Cauchy scales."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfc, erfcx

__all__ = ["above_zero", "half_cauchy_link", "soft_threshold"]

_KNEE = 4.0
# By a float's bytes: where the link's square would soon overflow, and the polynomial's degree.
_FURTHEST, _DEGREE = {4: 8.0, 8: 20.0}, {4: 17, 8: 27}


def _slow_factor(x: np.ndarray) -> np.ndarray:
    """link(-a) exp(a² / 2), at a = KNEE (1 + x) / (1 - x)."""
    root = _KNEE * (1 + x) / (1 - x) / np.sqrt(2)
    angle = np.maximum(np.pi / 4 * erfc(root), 1e-20)
    return np.pi / 4 * erfcx(root) * np.tan(angle) / angle


@cache
def _polynomial(size: int) -> tuple[float, list[float]]:
    """In powers of `stretch * a / (a + KNEE) - 1`; returns the stretch and the coefficients."""
    domain = -1, (_FURTHEST[size] - _KNEE) / (_FURTHEST[size] + _KNEE)
    series = Chebyshev.interpolate(_slow_factor, _DEGREE[size], domain)
    return 4 / (1 + domain[1]), series.convert(domain, Polynomial).coef.tolist()


def _link_and_slope(theta: Any) -> tuple[Any, Any]:
    # A CPU evaluates `tan` and `erfc` one number at a time, and a polynomial in vectors.
    furthest, (stretch, powers) = _FURTHEST[theta.dtype.itemsize], _polynomial(theta.dtype.itemsize)
    a = jnp.minimum(jnp.abs(theta), furthest)
    x, factor = stretch * a / (a + _KNEE) - 1, 0.0
    for coefficient in reversed(powers):
        factor = factor * x + coefficient
    bell = jnp.exp(-a * a / 2)
    value = jnp.where(theta > 0, 1 / (bell * factor), bell * factor)
    slope = (np.pi / 8) ** 0.5 * bell * (1 + value * value)
    return value, jnp.where(a < furthest, slope, 0)


@jax.custom_jvp
def half_cauchy_link(theta: Any) -> Any:
    """tan(π Φ(θ) / 2), accurate in both tails: link(θ) = 1 / link(-θ).

    It is constant beyond |θ| = 20, or 8 in float32.
    """
    return _link_and_slope(jnp.asarray(theta))[0]


@half_cauchy_link.defjvp
def _tangent(primals: Any, tangents: Any) -> tuple[Any, Any]:
    value, slope = _link_and_slope(jnp.asarray(primals[0]))
    return value, slope * tangents[0]


def above_zero(background: Any, excess: Any) -> Any:
    """excess + √(excess² + background²): a rate that is near their sum, but always positive."""
    far = jnp.where(excess > 0, excess, -excess) + jnp.sqrt(excess**2 + background**2)
    return jnp.where(excess > 0, far, background**2 / far)


def soft_threshold(x: Any, cut: Any) -> Any:
    """Move `x` towards zero by `cut`, and no further than zero."""
    return x - jnp.clip(x, -cut, cut)
