"""Tell independent noise from texture, shading and correlated noise."""

import numpy as np

from .frame import Frame

_BLOCK = 4  # pixels a side, over which residuals are averaged


def excess_variance(frame: Frame, index: np.ndarray, residuals: np.ndarray) -> float:
    """How much more block means of standardised residuals vary than they would if independent.

    It is 1 unless the excess is five standard errors.
    """
    known = np.isfinite(residuals)
    if known.sum() < 50:
        return 1.0
    blocks = frame.raster(index[known], _BLOCK)
    count, total = blocks.total(), blocks.total(residuals[known])
    squares = total[count >= 4] ** 2 / count[count >= 4]
    if len(squares) < 8 or squares.mean() < 1 + 5 * np.sqrt(2 / len(squares)):
        return 1.0
    return float(squares.mean())
