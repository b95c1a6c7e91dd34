"""The copula link that turns a standard normal surface into half-Cauchy scales."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfc, erfcx

_KNEE, _DEGREE = 4.0, 27
_FURTHEST = {4: 8.0, 8: 20.0}  # by a float's bytes; beyond it the link's square would overflow


def _slow_factor(x: np.ndarray) -> np.ndarray:
    """link(-a) exp(a² / 2), at a = KNEE (1 + x) / (1 - x)."""
    root = _KNEE * (1 + x) / (1 - x) / np.sqrt(2)
    angle = np.maximum(np.pi / 4 * erfc(root), 1e-20)
    return np.pi / 4 * erfcx(root) * np.tan(angle) / angle


_REACH = (_FURTHEST[8] - _KNEE) / (_FURTHEST[8] + _KNEE)
_SERIES = Chebyshev.interpolate(_slow_factor, _DEGREE, (-1, _REACH))
_POWERS = _SERIES.convert(_SERIES.domain, Polynomial).coef.tolist()


def _link_and_slope(theta: Any) -> tuple[Any, Any]:
    # A CPU evaluates `tan` and `erfc` one number at a time, and a polynomial in vectors.
    furthest = _FURTHEST[theta.dtype.itemsize]
    a = jnp.minimum(jnp.abs(theta), furthest)
    x, factor = 4 / (1 + _REACH) * a / (a + _KNEE) - 1, 0.0
    for coefficient in reversed(_POWERS):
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


def soft_threshold(x: Any, cut: Any) -> Any:
    """Move `x` towards zero by `cut`, and no further than zero."""
    return x - jnp.clip(x, -cut, cut)
