"""The paper's lower bound on any test's risk."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .maths.markov import MOST_DENSE, markov
from .maths.windows import check_shape, check_size


def risk_bound(phi: Any, size: int | Sequence[int], shape: int | Sequence[int]) -> float:
    """The least that any test's false-alarm rate and miss rate can add up to.

    Near 1, no test is better than guessing, even one that is told the patch's texture and size. At
    level α, no test has a power above 1 + α less this bound. At 0, the bound says nothing.

    Args:
        phi: the patch's Markov field, as in `simulate`.
        size: of the patch: a side, or rows and columns.
        shape: of the white noise in which it hides: a length, or rows and columns.

    Example:
        >>> risk_bound(0.1, size=15, shape=(50, 50))
    """
    shape = check_shape(shape)
    size, field = check_size(size, shape), markov(phi, len(shape))
    places = math.prod(n // side for n, side in zip(shape, size, strict=True))
    if math.prod(size) <= MOST_DENSE:
        spectrum = np.linalg.eigvalsh(field.covariance(size))
    else:  # Szegő's limit, which by convexity only loosens the bound
        torus = (2 * field.reach,) * len(shape)
        half = 1 / (field.symbol(torus) * field.precision)
        spectrum = np.append(half, half[..., 1:-1])
    if spectrum.max() >= 2:  # the likelihood ratio has no second moment
        return 0.0
    log_moment = -math.prod(size) * np.log(spectrum * (2 - spectrum)).mean() / 2
    return max(1 - math.exp(min(log_moment - math.log(places), 10) / 2) / 2, 0.0)
