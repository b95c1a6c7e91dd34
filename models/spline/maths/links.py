"""From the curve's own scale to the response's. `xp` is NumPy or JAX's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_WIDE = 10.0  # the line's prior sd: in the link's units, or in standard deviations of y


class Link(NamedTuple):
    """`slope` is the inverse's, given its value. `working(y, size)` is y on the curve's scale."""

    inverse: Callable[[Any, Any], Any]
    slope: Callable[[Any], Any]
    working: Callable[[Any, Any], Any]


def _logged(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    rate = np.maximum(y, 0) / size
    return np.log(rate + 0.1 * rate.mean() * (rate.min() == 0))


# The limits keep a mean from rounding to 0 or 1, where densities have no gradient.
LINKS = {
    "identity": Link(lambda f, xp: f, np.ones_like, lambda y, size: y / size),
    "log": Link(lambda f, xp: xp.exp(xp.clip(f, -200, 200)), lambda mean: mean, _logged),
    "logit": Link(
        lambda f, xp: 1 / (1 + xp.exp(-xp.clip(f, -30, 30))),
        lambda chance: chance * (1 - chance),
        lambda y, size: np.log((np.clip(y, 0, size) + 0.5) / (size - np.clip(y, 0, size) + 0.5)),
    ),
}


def line_prior(link: str, y: Any, size: Any, xp: Any = np) -> tuple[Any, Any]:
    """The mean of the curve's mean; and the sd of that, and of its rise from end to end."""
    if link == "identity":
        return xp.mean(y / size), _WIDE * xp.std(y / size)
    return xp.log(xp.sum(y) / xp.sum(size)) if link == "log" else xp.zeros(()), _WIDE
