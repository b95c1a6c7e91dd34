"""Warm-up's schedule, and the mass matrix that it learns from all chains at once.

The matrix minimises the Fisher divergence from a standard normal: it is the geometric mean of the
draws' covariance and the inverse covariance of their gradients. That is exact for a Gaussian from
very few draws, so warm-up can be short. BlackJAX's own warm-up is a closed loop, which would
compile the kernel a second time and hide its progress; its kernels and step-size rule are used.
"""

import numpy as np

MOST_DENSE = 200
_FIRST_WINDOW = 10


def windows(warmup: int) -> list[int]:
    """Lengths of the warm-up windows. The last tunes only the step size."""
    remaining = warmup - min(warmup, max(warmup // 4, 20))
    lengths, length = [], _FIRST_WINDOW
    while remaining >= _FIRST_WINDOW:
        lengths.append(length if remaining >= 2.5 * length else remaining)
        remaining -= lengths[-1]
        length = round(1.5 * length)
    return [*lengths, warmup - sum(lengths)] if warmup else []


def refine(offsets: np.ndarray, gradients: np.ndarray, dense: bool) -> np.ndarray:
    """A further whitening, from draws and gradients of shape (chain, draw, size).

    Returns a symmetric matrix times a diagonal one if `dense`, otherwise the diagonal.
    """
    # Centring within chains keeps chains that have not met from inflating the matrix.
    x, g = (
        (a - a.mean(1, keepdims=True)).reshape(-1, a.shape[-1]).astype(float)
        for a in (offsets, gradients)
    )
    with np.errstate(all="ignore"):
        scale = np.sqrt(x.std(0) / g.std(0))
    scale = np.clip(np.where(np.isfinite(scale) & (scale > 0), scale, 1.0), 1e-4, 1e4)
    if not dense:
        return scale
    x, g = x / scale, g * scale
    if not (np.isfinite(g).all() and x.any() and g.any()):
        return np.diag(scale)
    # The same ridge on both sides leaves unexplored directions as they were.
    ridge = min(np.mean(x**2), np.mean(g**2)) * x.shape[1] / 4 * np.eye(x.shape[1])
    root = _power(g.T @ g + ridge, 0.5)
    middle = _power(root @ (x.T @ x + ridge) @ root, 0.5)
    inverse = np.linalg.inv(root)
    return scale[:, None] * _power(inverse @ middle @ inverse, 0.5)


def duration(offsets: np.ndarray, change: np.ndarray) -> float:
    """Of a trajectory after that change: a quarter of the widest coordinate's period.

    That makes successive draws nearly independent.
    """
    offsets = offsets @ np.linalg.inv(change).T if change.ndim == 2 else offsets / change
    return float(np.clip(np.pi / 2 * np.sqrt(offsets.var(1).mean(0).max()), 1.0, 20.0))


def persistence(offsets: np.ndarray) -> np.ndarray:
    """The share of its momentum that each coordinate keeps, when trajectories are cut short.

    Those that creep then go on in the same direction. The others would only start to resonate.
    """
    jumps, variance = np.mean(np.diff(offsets, axis=1) ** 2, (0, 1)), offsets.var(1).mean(0)
    correlation = 1 - jumps / np.maximum(2 * variance, 1e-12)
    return np.clip(2 * (correlation - 0.15), 0, 0.85)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values.max()) ** exponent) @ vectors.T
