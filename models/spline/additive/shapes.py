"""The shapes of each kind of term. All but a category's have a mean of zero over the points."""

from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from ....inference.arrays import scattered
from ..maths.splines import Basis
from .terms import MARGIN, Term

_MOST_AVERAGED, _MOST_ANCHORS = 5000, 600  # points

LEVEL = Term("level", (), np.ones((1, 1)), lines=1)


def line(places: np.ndarray, column: int) -> Term:
    """Its coefficient is the rise over the column's range."""
    return Term("line", (column,), np.array([[0.0], [1.0]]) - places[:, column].mean(), lines=1)


def category(column: int, count: int) -> Term:
    """Each coefficient is a difference from the first category."""
    return Term("category", (column,), np.eye(count)[:, 1:], lines=count - 1)


def smooth(plan: Term, places: np.ndarray, size: int, pace: np.ndarray | None = None) -> Term:
    """A term like `plan`, with about `size` shapes. `pace` is how freely it bends, by point."""
    own, alone = places[:, plan.columns], replace(plan, by=None, groups=1)
    order = np.argsort(own[:, 0])
    if plan.kind == "curve":
        basis = Basis.over(own[order, 0], size, None if pace is None else pace[order])
        bases, shapes, lines = (basis,), np.linalg.inv(basis.root())[:, 1:], 1
    elif plan.kind == "cycle":
        bases, shapes, lines = *_cycle(size), 0
    else:
        bases, shapes, lines = *_surface(own, size, plan.aspect), 2
    count = min(len(order), _MOST_AVERAGED)
    some = places[order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]]
    means = replace(alone, bases=bases, shapes=shapes).splines(some).mean(0)
    shapes = shapes - means @ shapes
    shapes[:, lines:] *= plan.groups**0.5  # each has only its share of the points' information
    return replace(plan, bases=bases, shapes=shapes, lines=lines)


def _cycle(size: int) -> tuple[tuple[Basis], np.ndarray]:
    """Sines and cosines, whose bends are orthogonal."""
    knots, speed = np.linspace(0, 1, 3 * size + 1), 2 * np.pi * np.arange(1, size // 2 + 1)
    angles = np.outer(knots % 1, speed)
    waves = np.hstack([np.cos(angles), np.sin(angles)]) * 2**0.5 / np.tile(speed, 2) ** 2
    basis, fine = Basis(knots, np.ones(3 * size)), np.linspace(0, 1, 6 * size + 1)
    values = CubicSpline(knots, waves, bc_type="periodic")(fine)
    return (basis,), np.linalg.lstsq(basis.matrix(fine).toarray(), values)[0]


def _surface(own: np.ndarray, size: int, aspect: float) -> tuple[tuple[Basis, ...], np.ndarray]:
    """Wood's (2003) thin-plate shapes: the kernel's leading eigenvectors, and a plane."""
    anchors = np.unique(own[scattered(len(own), 20_000)], axis=0)
    anchors = np.random.default_rng(0).permutation(anchors)[:_MOST_ANCHORS]

    def kernel(points: np.ndarray) -> np.ndarray:
        squares = cdist(points * [1, aspect], anchors * [1, aspect], "sqeuclidean")
        return xlogy(squares, squares)

    bent = linalg.null_space(np.column_stack([np.ones(len(anchors)), anchors]).T)
    energy, vectors = (
        x[..., ::-1][..., : size - 2] for x in np.linalg.eigh(bent.T @ kernel(anchors) @ bent)
    )
    kept = energy > 1e-13 * energy[0]
    # In these units the square of the roughness is about the degrees of freedom.
    unit = np.median((np.arange(kept.sum()) + 2) ** 2 * energy[kept] / len(anchors)) * 100
    weights = bent @ vectors[:, kept] / np.sqrt(energy[kept] * unit)

    count = int(4 * size**0.5) + 8
    bases = tuple(Basis.over(np.sort(x + MARGIN) / (1 + 2 * MARGIN), count) for x in own.T)
    marks = [np.convolve(x.padded()[1:-1], np.ones(3) / 3, "valid") for x in bases]
    grid = np.stack(np.meshgrid(*marks, indexing="ij"), -1).reshape(-1, 2)
    grid = grid * (1 + 2 * MARGIN) - MARGIN
    values = np.hstack([grid, kernel(grid) @ weights]).reshape(count, count, -1)
    across, up = (np.linalg.inv(b.matrix(x).toarray()) for b, x in zip(bases, marks, strict=True))
    return bases, np.einsum("ai,bj,ijk->abk", across, up, values, optimize=True).reshape(
        count**2, -1
    )
