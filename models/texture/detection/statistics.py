"""Regressions in the windows of an image, by summed-area tables. NaN marks a missing pixel."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..maths.lattice import complete, earlier, neighbours
from ..maths.tables import box, pairs, pivots, pooled, table_of, whole_cells
from ..maths.windows import ROWS_A_COLUMN, Size, Window

_AT_ONCE = 512  # windows, so that their sums stay in the cache
_STEPS = 4  # along a window's own side, unless it takes every position
LEAST_RESIDUAL = 0.2  # noise variances; a smaller sum of squares comes from rounded pixels


class Runs(NamedTuple):
    """Runs of windows of one `size`, in cells. They go on from the `first` in raster order."""

    first: Any
    size: Any
    step: Any
    count: Any
    kind: Any


def unexplained(image: Any, order: int) -> tuple[Any, Any, Any]:
    """The pixels that have their earlier neighbours, those regressors, and the residuals.

    The regressors include a constant, and are made orthonormal. All have a mean square of one.
    """
    x, offsets = jnp.nan_to_num(image), earlier(order, image.ndim)
    used = complete(jnp.isfinite(image), offsets)
    columns = jnp.where(used, jnp.stack([x * 0 + 1, *neighbours(x, offsets), x]), 0)
    flat = columns.reshape(len(columns), -1)
    gram = jnp.matmul(flat, flat.T, precision="highest") / used.sum()
    gram += 100 * jnp.finfo(x.dtype).eps * jnp.diag(jnp.diag(gram))
    turn = jnp.linalg.inv(jnp.linalg.cholesky(gram))
    white = jnp.matmul(turn, flat, precision="highest").reshape(columns.shape)
    return used, white[:-1], white[-1]


def contrast(count: Any, total: Any, rest: Any, pixels: Any) -> Any:
    """Twice the log likelihood ratio, if a window's fit lowers its squares from `total` to `rest`.

    All the `pixels` have a mean square of one. Those outside get a variance of their own, since a
    rough patch would otherwise make all else look smooth.
    """
    others = jnp.maximum(pixels - count, 1)
    outside = jnp.maximum((count - total) / others, 1e-6 - 1)
    # A CPU takes logarithms in vectors only in float32.
    inside = ((rest + LEAST_RESIDUAL) / jnp.maximum(count, 1)).astype(jnp.float32)
    return -count * jnp.log(inside) - others * jnp.log1p(outside.astype(jnp.float32))


@dataclass(frozen=True)
class Regression:
    """A scan statistic. `test` is "fisher", "symmetric" or "contrast".

    fisher: the paper's T, from regressing each inner pixel on all of its neighbours.
    symmetric: the same on the sums of opposite neighbours.
    contrast: twice the log likelihood ratio of the window's own autoregression over the image's.

    A window's inner pixels are whole cells of the side `cell`, and it moves in steps of a quarter
    of its side. With no `cell`, it has its exact size and takes every position.
    """

    test: str
    order: int
    shape: Size
    sizes: tuple[Size, ...]
    cell: int | None = None

    @property
    def columns(self) -> int:
        half = len(earlier(self.order, len(self.shape)))
        return {"fisher": 2 * half + 1, "symmetric": half + 1, "contrast": half + 2}[self.test]

    @property
    def work(self) -> int:
        """The numbers that one image's tables and windows hold."""
        entries = self.columns * (self.columns + 1) // 2 + 1
        return entries * (math.prod(self.shape) + _AT_ONCE * len(self.runs().kind))

    @property
    def _margin(self) -> int:
        return 0 if self.test == "contrast" else self.order

    def _cells(self, size: Any) -> np.ndarray:
        return -((2 * self._margin - np.array(size)) // (self.cell or 1))

    def runs(self) -> Runs:
        rows = []
        for kind, size in enumerate(self._cells(self.sizes)):
            step = np.maximum(size // _STEPS * bool(self.cell), 1)
            count = 1 - (size - self._cells(self.shape)) // step
            rows += [(first, size, step, count, kind) for first in range(0, count.prod(), _AT_ONCE)]
        return Runs._make(np.array(x, np.int32) for x in zip(*rows, strict=True))

    def _design(self, image: Any) -> tuple[Any, list[Any]]:
        """The pixels that count, and the columns, with the response last."""
        if self.test == "contrast":
            used, regressors, rest = unexplained(image, self.order)
            return used, [*regressors, rest]
        observed, x = jnp.isfinite(image), jnp.nan_to_num(image)
        offsets = earlier(self.order, image.ndim)
        before, after = neighbours(x, offsets), neighbours(x, np.negative(offsets))
        paired = [a + b for a, b in zip(before, after, strict=True)]
        inner = (slice(self.order, -self.order),) * image.ndim
        columns = [*(paired if self.test == "symmetric" else before + after), x]
        return observed[inner], [(observed * each)[inner] for each in columns]

    def tables(self, image: Any) -> tuple[Any, Any, Any]:
        """Of the count and then the packed products, less their means; and those means.

        Without the means a table stays small, and float32 resolves its differences.
        """
        used, columns = self._design(image)
        side, (first, second) = self.cell or 1, np.triu_indices(len(columns))
        stacked = jnp.stack([whole_cells(x, side) for x in columns], -1)

        def gram(rows: Any) -> Any:
            split = rows.reshape(*(k for n in rows.shape[:-1] for k in (n // side, side)), -1)
            axes = range(split.ndim - 1)
            cells = split.transpose(*axes[::2], *axes[1::2], -1)
            cells = cells.reshape(*split.shape[:-1:2], -1, len(columns))
            return jnp.einsum("...ki,...kj->...ij", cells, cells, precision="highest")[
                ..., first, second
            ]

        if image.ndim > 1:  # a row of cells at a time, which stays in the cache
            products = jax.lax.map(gram, stacked.reshape(-1, side, *stacked.shape[1:]))[:, 0]
        else:
            products = gram(stacked)
        sums = jnp.concatenate([pooled(used.astype(image.dtype), side)[..., None], products], -1)
        means = sums.reshape(-1, sums.shape[-1]).mean(0)
        return table_of(sums - means, image.ndim), means, used.mean()

    def starts(self, run: Runs) -> Any:
        """In cells. The last along each axis ends with the image."""
        index, found = run.first + np.arange(_AT_ONCE, dtype=np.int32), []
        for axis in reversed(range(len(self.shape))):
            index, own = jnp.divmod(index, run.count[axis])
            found.insert(0, own)
        room = self._cells(self.shape).astype(np.int32) - run.size
        return jnp.minimum(jnp.stack(found, -1) * run.step, room)

    def values(self, tables: Any, run: Runs) -> Any:
        """Of one run's windows. Zero if one has too few pixels."""
        (table, means, share), start, cells = tables, self.starts(run), jnp.prod(run.size)
        sums = box(table, jnp.stack([start, start + run.size], -1)) + cells * means
        ridge = [0, *(i == j for i, j in pairs(self.columns))]  # so that no pivot is zero
        sums += np.array(ridge, sums.dtype) * math.sqrt(jnp.finfo(sums.dtype).eps) / 100
        count, packed = sums[:, 0], sums.T[1:]
        total, rest = packed[-1], pivots(packed)[-1]
        if self.test == "contrast":
            value = contrast(count, total, rest, share * math.prod(self.shape))
        else:
            value = count * (total - rest) / rest
        half = jnp.ceil(share * cells * (self.cell or 1) ** len(self.shape) / 2)
        usable = count + 0.25 >= jnp.maximum(ROWS_A_COLUMN * self.columns, half)
        return jnp.where(usable & (value > 0), value, 0)

    def maxima(self, image: Any, runs: Runs) -> Any:
        """For each size."""
        tables = self.tables(image)
        heights = jax.lax.map(lambda run: self.values(tables, run).max(), runs)
        return jax.ops.segment_max(heights, runs.kind, len(self.sizes))

    def strongest(self, image: Any, runs: Runs) -> Window:
        """Of each size, along the first axis."""
        tables, cell = self.tables(image), self.cell or 1

        def best(run: Runs) -> Any:
            values = self.values(tables, run)
            return values.max(), self.starts(run)[values.argmax()]

        heights, starts = jax.lax.map(best, runs)
        own = jnp.where(runs.kind == jnp.arange(len(self.sizes))[:, None], heights, -1).argmax(1)
        sizes = self._cells(self.sizes) * cell + 2 * self._margin
        return Window(heights[own], starts[own] * cell, sizes, 0 * own)
