"""Summed-area tables, and the regressions that their sums determine.

A Gram matrix is packed: its upper triangle runs along the first axis, row by row.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_BLOCK = 16
_MOST_UNROLLED = 8  # columns; beyond, LAPACK is as fast and compiles far sooner


def pairs(count: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(count), 2))


def places(count: int) -> np.ndarray:
    """Where each entry of the matrix lies in the packed one."""
    index = np.zeros((count, count), int)
    index[np.triu_indices(count)] = range(count * (count + 1) // 2)
    return np.maximum(index, index.T)


def _running(x: Any) -> Any:
    """Sums along the last axis, by products with a triangle: on a CPU, far faster than cumsum."""
    length = x.shape[-1]
    if length <= 2 * _BLOCK:
        return jnp.matmul(x, np.tri(length, dtype=x.dtype).T, precision="highest")
    padded = jnp.pad(x, [*[(0, 0)] * (x.ndim - 1), (0, -length % _BLOCK)])
    blocks = _running(padded.reshape(*x.shape[:-1], -1, _BLOCK))
    before = _running(blocks[..., -1]) - blocks[..., -1]
    return (blocks + before[..., None]).reshape(padded.shape)[..., :length]


def summed(terms: Callable[..., Any], arrays: Sequence[Any], spare: Sequence[int] = (0, 0)) -> Any:
    """The summed-area tables of `terms(*arrays)`, which gives several for each entry of a row.

    Entry i of a table is the sum of the terms before i, and `spare` more follow along each axis.
    For images the shape is (row, term, col), and for series (term, index).
    """
    ends = [(1, n) for n in spare[: arrays[0].ndim]]
    ends[-1] = 1, ends[-1][1] + -(arrays[0].shape[-1] + sum(ends[-1])) % _BLOCK
    padded = [jnp.pad(x, ends) for x in arrays]
    if arrays[0].ndim == 1:
        return _running(terms(*padded))

    def add(total: Any, rows: Any) -> Any:
        total += _running(terms(*rows))
        return total, total

    blank = jnp.zeros_like(terms(*(x[0] for x in padded)))
    return jax.lax.scan(add, blank, padded)[1]


def table_of(x: Any) -> Any:
    """One summed-area table, with one more entry along each axis."""
    return summed(lambda row: row[None], [x])[..., 0, : x.shape[-1] + 1]


def accumulate(table: np.ndarray, axes: int) -> np.ndarray:
    """A table in place, from NumPy values that follow a zero along each of the first axes."""
    for axis in range(axes):
        np.cumsum(table, axis, out=table)
    return table


def corners(axes: int) -> Iterator[tuple[int, tuple[int, ...]]]:
    """The signs of a box's corners, and along which axes each lies at the far end."""
    for far in itertools.product((1, 0), repeat=axes):
        yield (-1) ** (axes - sum(far)), far


def signed_sum(axes: int, at: Callable[[tuple[int, ...]], Any]) -> Any:
    return sum(sign * at(far) for sign, far in corners(axes))


def box(table: Any, regions: Any) -> Any:
    """The sums over `regions`, of shape (..., axis, 2), from a table with those axes first."""
    table, axes = jnp.asarray(table), regions.shape[-2]

    def at(far: tuple[int, ...]) -> Any:
        index = tuple(regions[..., axis, end] for axis, end in enumerate(far))
        return table.at[index].get(mode="clip", wrap_negative_indices=False)

    return signed_sum(axes, at)


def pivots(packed: Any) -> list[Any]:
    """Of symmetric elimination. The last is the last column's residual sum of squares."""
    count = math.isqrt(2 * len(packed))
    if count > _MOST_UNROLLED:
        matrix = jnp.moveaxis(jnp.asarray(packed)[places(count)], (0, 1), (-2, -1))
        root = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        return list(jnp.moveaxis(jnp.diagonal(root, 0, -2, -1), -1, 0) ** 2)
    entry = dict(zip(pairs(count), packed, strict=True))
    for k in range(count - 1):
        inverse = 1 / entry[k, k]
        for i, j in pairs(count):
            if i > k:
                entry[i, j] = entry[i, j] - entry[k, i] * inverse * entry[k, j]
    return [entry[k, k] for k in range(count)]
