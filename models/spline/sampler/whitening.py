"""Coordinates in which a sampled curve's coefficients are nearly standard normal.

They are those of the posterior under a Gaussian likelihood, at the prior's current scales. That is
only a change of coordinates, so a poor Gaussian costs speed and nothing else.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from scipy import linalg

from ..additive.smoothing import Gaussians
from ..additive.terms import Sum


def anchor(basis: Sum, seen: Gaussians, scales: np.ndarray, information: Any) -> Any:
    """For the engine's hints, from the pilot's Gaussian at those scales and that information."""
    if basis.varying:
        return Exact(np.diag(seen.gram), seen.gram, seen.pull, information)
    order = np.argsort(np.where(basis.owners < 0, basis.size, basis.owners), kind="stable")
    gram, owners = seen.gram[np.ix_(order, order)], basis.owners[order]
    prior = scales[order] ** -2
    # Its transpose times itself is the precision, so a row is a coefficient given earlier ones.
    lower = np.linalg.cholesky((gram + np.diag(prior + 1e-14 * np.diag(gram)))[::-1, ::-1])[
        ::-1, ::-1
    ].T
    same = owners[:, None] == owners
    blocks = [lower[np.ix_(owners == k, owners == k)] for k in dict.fromkeys(owners)]
    _, sizes, turns = zip(*map(np.linalg.svd, blocks), strict=True)
    turn: Any = linalg.block_diag(*turns).T
    back = (lower * same @ turn).T
    cross, shift = (
        back @ (lower * ~same) @ turn,
        back @ linalg.solve_triangular(lower.T, seen.pull[order]),
    )
    precision = np.maximum(np.concatenate(sizes) ** 2 - prior, 0)
    ends = np.cumsum([0, *map(len, blocks)])
    cross = tuple(cross[start:stop, :start] for start, stop in itertools.pairwise(ends))
    return InTurn(precision, cross, shift, turn[np.argsort(order)], order, information)


class InTurn(NamedTuple):
    """Each smooth's modes given the smooths before it, with the later ones' scales held.

    That is exact for one smooth, and needs no factorisation in a step.
    """

    precision: Any
    cross: Any
    shift: Any
    turn: Any
    order: Any
    information: Any

    def transform(self, fn: Any) -> Any:
        ratio = fn.information / self.information
        return _InTurn(self, self.precision + fn.scales[self.order] ** -2 / ratio, ratio**-0.5)


class Exact(NamedTuple):
    """By a Cholesky factor in every step. `precision` only gives the coefficients' shape."""

    precision: Any
    gram: Any
    pull: Any
    information: Any

    def transform(self, fn: Any) -> Any:
        ratio = fn.information / self.information
        return _Exact(self, fn.scales**-2 / ratio + 1e-14 * self.precision, ratio**-0.5)


class _Colour(dist.transforms.Transform):
    """`diagonal` is the precision's part that changes, and `unit` the noise over the pilot's."""

    domain = codomain = dist.constraints.real_vector  # pyright: ignore

    def __init__(self, anchor: Any, diagonal: Any, unit: Any) -> None:
        self._anchor, self._diagonal, self._unit = anchor, diagonal, unit


class _InTurn(_Colour):
    def __call__(self, x: Any) -> Any:
        anchor, modes = self._anchor, jnp.zeros(0)
        pulled = anchor.shift + self._unit * self._diagonal**0.5 * x
        for cross in anchor.cross:
            own = slice(len(modes), len(modes) + len(cross))
            modes = jnp.append(modes, (pulled[own] - cross @ modes) / self._diagonal[own])
        return anchor.turn @ modes

    def _inverse(self, y: Any) -> Any:
        modes = y @ self._anchor.turn
        earlier = jnp.concatenate([x @ modes[: x.shape[1]] for x in self._anchor.cross])
        away = self._diagonal * modes + earlier - self._anchor.shift
        return away / (self._unit * self._diagonal**0.5)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return jnp.log(self._unit * self._diagonal**-0.5).sum()


class _Exact(_Colour):
    def __call__(self, x: Any) -> Any:
        return _coloured(self._anchor.gram, self._anchor.pull, self._diagonal, self._unit * x)[0]

    def _inverse(self, y: Any) -> Any:
        lower = jnp.linalg.cholesky(self._anchor.gram + jnp.diag(self._diagonal))
        return (y @ lower - solve_triangular(lower, self._anchor.pull, lower=True)) / self._unit

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        own = _coloured(self._anchor.gram, self._anchor.pull, self._diagonal, self._unit * x)[1]
        return own + len(x) * jnp.log(self._unit)


@jax.custom_vjp
def _coloured(gram: Any, pull: Any, diagonal: Any, x: Any) -> tuple[Any, Any]:
    """The Gaussian's mean plus its root times x; and that root's log determinant.

    The gradient is written out, since JAX's own takes three more cubic operations.
    """
    return _forward(gram, pull, diagonal, x)[0]


def _forward(gram: Any, pull: Any, diagonal: Any, x: Any) -> tuple[Any, Any]:
    lower = jax.lax.linalg.cholesky(gram + jnp.diag(diagonal), symmetrize_input=False)
    root = solve_triangular(lower, jnp.eye(len(x)), lower=True)
    mean = (root @ pull) @ root
    return (mean + x @ root, jnp.log(jnp.diag(root)).sum()), (root, mean, x)


def _backward(kept: Any, weights: Any) -> tuple[Any, ...]:
    (root, mean, x), (pull, volume) = kept, weights
    along = root @ pull

    def add(sums: Any, row: Any) -> Any:
        (total, before), (own, a, z) = sums, row
        return (
            total + z * own * (before + a * own / 2) + volume * own**2 / 2,
            before + a * own,
        ), None

    turned = jax.lax.scan(add, (0 * x, 0 * x), (root, along, x), reverse=False)[0][0]
    return None, None, -(along @ root) * mean - turned, along


_coloured.defvjp(_forward, _backward)
