"""Warm-up's schedule, and the mass matrix that it learns from all chains at once.

The matrix minimises the Fisher divergence from a standard normal: it is the geometric mean of the
draws' covariance and the inverse covariance of their gradients. That is exact for a Gaussian from
very few draws, so warm-up can be short. BlackJAX's own warm-up is a closed loop, which would
compile the kernel a second time and hide its progress; its kernels and step-size rule are used.

`xp` is NumPy on the host, where it needs no compilation, and `jax.numpy` within `draw`.
"""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.hamiltonian import Tuning
from ..problems import MOST_DENSE, Plan

_FIRST_WINDOW = 10


class Window(NamedTuple):
    """Whether it `whitens` by what it has seen, and whether it `correlates` the coordinates too."""

    length: Any
    damping: Any
    whitens: Any
    correlates: Any


def windows(warmup: int, plan: Plan) -> list[Window]:
    """The last tunes only the step size.

    Early ones start in the tails, where correlations mislead. Once the scale is roughly known, wild
    trial steps would only bias the step size downwards.
    """
    remaining = warmup - min(warmup, max(warmup // 4, 20))
    found, length = [], _FIRST_WINDOW
    while remaining >= _FIRST_WINDOW:
        own, late = length if remaining >= 2.5 * length else remaining, len(found) >= 2
        found.append(Window(own, 0.25 if late else 0.05, late or not plan.guided, late))
        remaining, length = remaining - own, round(1.5 * length)
    rest = warmup - sum(x.length for x in found)
    return [*found, Window(rest, 0.25 if len(found) >= 2 else 0.05, False, False)] * bool(warmup)


def first_tuning(root: Any, target_accept: float, xp: Any = np) -> Tuning:
    numbers = 0.1, target_accept, 0.05, root, np.pi / 2, xp.zeros(len(root))
    return Tuning(np.True_, *(xp.asarray(x, root.dtype) for x in numbers))


def tuned(tuning: Tuning, window: Window, found: Any, plan: Plan, xp: Any = np) -> Tuning:
    """After a window, from what `advance` has `found` for all chains."""
    root, path = tuning.whitening, found["path"]
    tuning = tuning._replace(step_size=xp.exp(xp.median(found["log_step"])))
    if window.whitens is False:
        return tuning
    rows = xp.arange(path["offset"].shape[1])[:, None]
    kept = (rows >= window.length // 5) & (rows < window.length)

    def centred(x: Any) -> Any:
        """Within chains, so that those which have not met do not inflate the matrix."""
        x, count = xp.where(kept, x, 0).astype(float), kept.sum()
        return xp.where(kept, x - x.sum(1, keepdims=True) / count, 0).reshape(-1, x.shape[-1])

    # A conditional's scale shows in the steps that are taken, and a marginal's in their path.
    steps = xp.where(kept, path["offset"], 0)
    x, g = (
        centred(steps / 2**0.5 if plan.conditional else steps.cumsum(1)),
        centred(path["gradient"]),
    )
    change = refine(x, g, len(root) <= MOST_DENSE and window.correlates, xp)
    x = x @ xp.linalg.inv(change).T if change.ndim == 2 else x / change
    # A quarter of the widest coordinate's period makes successive draws nearly independent.
    widest = xp.sqrt((x**2).sum(0).max() / (kept.sum() * len(steps)))
    quarter = xp.clip(np.pi / 2 * widest, 1.0, 20.0)
    length = tuning.length if plan.conditional else plan.quarters * quarter
    new = (root @ change if change.ndim == 2 else root * change), length
    root, length = (
        xp.where(window.whitens, a, b).astype(root.dtype)
        for a, b in zip(new, (root, tuning.length), strict=True)
    )
    return tuning._replace(whitening=root, length=length)


def refine(x: Any, g: Any, dense: Any, xp: Any = np) -> Any:
    """A further whitening, from centred draws and gradients of shape (draw, size).

    Returns a symmetric matrix times a diagonal one if `dense`, otherwise the diagonal.
    """
    with np.errstate(all="ignore"):
        scale = ((x**2).sum(0) / (g**2).sum(0)) ** 0.25
    scale = xp.clip(xp.where(xp.isfinite(scale) & (scale > 0), scale, 1.0), 1e-4, 1e4)
    if dense is False:
        return scale
    x, g, unit = x / scale, g * scale, xp.eye(len(scale))
    usable = dense & xp.isfinite(g).all() & x.any() & g.any()
    x, g = xp.where(usable, x, 1), xp.where(usable, g, 1)  # equal ones give the identity
    # The same ridge on both sides leaves unexplored directions as they were.
    ridge = xp.minimum((x**2).sum(), (g**2).sum()) / (4 * x.any(1).sum()) * unit

    def root_of(matrix: Any) -> Any:
        values, vectors = xp.linalg.eigh(matrix)
        return (vectors * xp.sqrt(xp.maximum(values, 1e-14 * values.max()))) @ vectors.T

    root = root_of(g.T @ g + ridge)
    middle, inverse = root_of(root @ (x.T @ x + ridge) @ root), xp.linalg.inv(root)
    return scale[:, None] * xp.where(usable, root_of(inverse @ middle @ inverse), unit)


def persistence(offsets: np.ndarray) -> np.ndarray:
    """The share of its momentum that each coordinate keeps, when trajectories are cut short.

    Those that creep then go on in the same direction. The others would only start to resonate.
    """
    jumps, variance = np.mean(np.diff(offsets, axis=1) ** 2, (0, 1)), offsets.var(1).mean(0)
    correlation = 1 - jumps / np.maximum(2 * variance, 1e-12)
    return np.clip(2 * (correlation - 0.15), 0, 0.85)
