"""Summed-area tables, and the regressions that their sums determine.

A Gram matrix is packed: its upper triangle runs along the first axis, row by row.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_BLOCK = 16
_MOST_UNROLLED = 8  # columns; more are eliminated a row at a time, which compiles far sooner


def pairs(count: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(count), 2))


def places(count: int) -> np.ndarray:
    """Where each entry of the matrix lies in the packed one."""
    index = np.zeros((count, count), int)
    index[np.triu_indices(count)] = range(count * (count + 1) // 2)
    return np.maximum(index, index.T)


def _running(x: Any) -> Any:
    """Sums along the first axis, by products with a triangle: on a CPU, far faster than cumsum."""
    length = len(x)
    if length <= 2 * _BLOCK:
        return jnp.tensordot(np.tri(length, dtype=x.dtype), x, 1, precision="highest")
    padded = jnp.pad(x, [(0, -length % _BLOCK), *[(0, 0)] * (x.ndim - 1)])
    blocks = _running(jnp.swapaxes(padded.reshape(-1, _BLOCK, *x.shape[1:]), 0, 1))
    before = _running(blocks[-1]) - blocks[-1]
    return jnp.swapaxes(blocks + before, 0, 1).reshape(padded.shape)[:length]


def table_of(x: Any, axes: int | None = None) -> Any:
    """Summed along the first axes, or along all. Entry i is the sum of the values before i."""
    for axis in range(axes or x.ndim):
        x = jnp.moveaxis(x, axis, 0)
        x = jnp.moveaxis(_running(jnp.pad(x, [(1, 0), *[(0, 0)] * (x.ndim - 1)])), 0, axis)
    return x


def whole_cells(x: Any, side: int) -> Any:
    """With zeros that fill the last cells of that side."""
    return (np if isinstance(x, np.ndarray) else jnp).pad(x, [(0, -n % side) for n in x.shape])


def pooled(x: Any, side: int) -> Any:
    """The sums over square cells."""
    x = whole_cells(x, side)
    for axis in range(x.ndim):
        x = sum(x[(slice(None),) * axis + (slice(k, None, side),)] for k in range(side))
    return x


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
        # Not by LAPACK: two of its batches at once can block all of XLA's threads for good.
        entries, found = jnp.asarray(packed), []
        for size in range(count, 0, -1):
            row, (i, j) = entries[1:size], np.triu_indices(size - 1)
            found.append(entries[0])
            entries = jax.lax.optimization_barrier(entries[size:] - (row / entries[0])[i] * row[j])
        return found
    entry = dict(zip(pairs(count), packed, strict=True))
    for k in range(count - 1):
        inverse = 1 / entry[k, k]
        for i, j in pairs(count):
            if i > k:
                entry[i, j] = entry[i, j] - entry[k, i] * inverse * entry[k, j]
    return [entry[k, k] for k in range(count)]
