"""Regressions in every window of an image, by summed-area tables. NaN marks a missing pixel."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..maths.lattice import complete, earlier, neighbours
from ..maths.tables import pairs, pivots, signed_sum, summed
from ..maths.windows import ROWS_A_COLUMN, Size

_TILES = {1: (2048,), 2: (16, 128)}  # windows at a time, so that their sums stay in the cache
_SAMPLED, _MOST_WRITTEN_OUT = 8000, 9  # pixels for the means; columns
_LEAST_RESIDUAL = 0.2  # noise variances; a smaller sum of squares comes from rounded pixels


class Tiles(NamedTuple):
    """Blocks of windows: each one's first corner, its windows' size, and that size's number."""

    start: Any
    size: Any
    kind: Any


@dataclass(frozen=True)
class Regression:
    """A scan statistic. `test` is "fisher", "symmetric" or "contrast".

    fisher: the paper's T, from regressing each inner pixel on all of its neighbours.
    symmetric: the same on the sums of opposite neighbours.
    contrast: twice the log likelihood ratio of the window's own autoregression over the image's.
    """

    test: str
    order: int
    shape: Size
    sizes: tuple[Size, ...]

    @property
    def tile(self) -> Size:
        """As large as the cache allows, and no larger than the typical size's positions."""
        typical = np.median([self._positions(size) for size in self.sizes], 0)
        return tuple(
            min(most, int(n)) for most, n in zip(_TILES[len(self.shape)], typical, strict=True)
        )

    @property
    def columns(self) -> int:
        half = len(earlier(self.order, len(self.shape)))
        return {"fisher": 2 * half + 1, "symmetric": half + 1, "contrast": half + 2}[self.test]

    def tiles(self) -> Tiles:
        """The last along each axis overlaps the one before it, where that keeps it in the image."""
        rows = []
        for kind, size in enumerate(self.sizes):
            spans = zip(self._positions(size), self.tile, strict=True)
            starts = ([*range(0, n - side, side), max(n - side, 0)] for n, side in spans)
            rows += [(start, size, kind) for start in itertools.product(*starts)]
        return Tiles._make(np.array(x, np.int32) for x in zip(*sorted(rows), strict=True))

    def _positions(self, size: Size) -> np.ndarray:
        return np.subtract(self.shape, size) + 1

    def _design(self, image: Any) -> tuple[Any, list[Any]]:
        """The pixels that count, and the columns, with the response last."""
        observed, x = jnp.isfinite(image), jnp.nan_to_num(image)
        offsets = earlier(self.order, image.ndim)
        before = neighbours(x, offsets)
        if self.test != "contrast":
            after = neighbours(x, np.negative(offsets))
            paired = [a + b for a, b in zip(before, after, strict=True)]
            return observed, [*(paired if self.test == "symmetric" else before + after), x]
        used = complete(observed, offsets)
        design = jnp.where(used, jnp.stack([x * 0 + 1, *before]), 0).reshape(len(before) + 1, -1)
        gram = design @ design.T
        gram += 100 * jnp.finfo(x.dtype).eps * jnp.diag(jnp.diag(gram))
        rest = used * x - (jnp.linalg.solve(gram, design @ x.ravel()) @ design).reshape(x.shape)
        return used, [x * 0 + 1, *before, rest * jax.lax.rsqrt(jnp.sum(rest**2) / used.sum())]

    def tables(self, image: Any) -> tuple[Any, Any, Any]:
        """Of the count and then the packed products, less their means; and those means.

        Without the means a table stays small, and float32 resolves its differences.
        """
        used, columns = self._design(image)
        masked = [used.astype(image.dtype), *(used * x for x in columns)]
        entries = [(0, 0), *((i + 1, j + 1) for i, j in pairs(len(columns)))]
        first, second = np.transpose(entries)
        sample = jnp.stack([x.ravel()[:: image.size // _SAMPLED | 1] for x in masked])
        means = (sample @ sample.T)[first, second] / sample.shape[1]

        def products(*rows: Any) -> Any:
            if len(rows) > _MOST_WRITTEN_OUT:
                return jnp.stack(rows)[first] * jnp.stack(rows)[second] - means[:, None]
            return jnp.stack([rows[i] * rows[j] for i, j in entries]) - means[:, None]

        spare = np.maximum(self.tile - self._positions(np.max(self.sizes, 0)), 0)
        return summed(products, masked, spare.tolist()), means, used.mean()

    def values(self, tables: Any, start: Any, size: Any) -> Any:
        """Of one tile's windows. Zero if one leaves the image, or has too few pixels."""
        (table, means, share), axes = tables, len(self.shape)
        margin = 0 if self.test == "contrast" else self.order
        inner, block = size - 2 * margin, (*self.tile[:-1], table.shape[-2], self.tile[-1])

        def at(far: tuple[int, ...]) -> Any:
            corner = [start[axis] + margin + far[axis] * inner[axis] for axis in range(axes)]
            corner.insert(-1, np.int32(0))
            return jax.lax.dynamic_slice(table, corner, block, allow_negative_indices=False)

        sums = signed_sum(axes, at) + jnp.prod(inner) * means[:, None]
        ridge = [0, *(i == j for i, j in pairs(self.columns))]  # so that no pivot is zero
        sums += np.array(ridge, sums.dtype)[:, None] * math.sqrt(jnp.finfo(sums.dtype).eps) / 100
        count, packed = sums[..., 0, :], jnp.moveaxis(sums, -2, 0)[1:]
        total, rest = packed[-1], pivots(packed)[-1]
        if self.test == "contrast":
            # A CPU takes logarithms in vectors only in float32.
            ratio = ((rest + _LEAST_RESIDUAL) / count).astype(jnp.float32)
            value = total - count - count * jnp.log(ratio)
        else:
            value = count * (total - rest) / rest
        usable = count + 0.25 >= jnp.maximum(
            ROWS_A_COLUMN * self.columns, jnp.ceil(share * jnp.prod(inner) / 2)
        )
        for axis, n in enumerate(self.shape):
            place = jax.lax.broadcasted_iota(np.int32, self.tile, axis)
            usable &= start[axis] + place + size[axis] <= n
        return jnp.where(usable & (value > 0), value, 0)

    def by_tile(self, image: Any, tiles: Tiles) -> Any:
        tables = self.tables(image)
        return jax.lax.map(lambda x: self.values(tables, x.start, x.size).max(), tiles)

    def maxima(self, image: Any, tiles: Tiles) -> Any:
        """For each size."""
        return jax.ops.segment_max(self.by_tile(image, tiles), tiles.kind, len(self.sizes))

    def strongest(self, image: Any, tiles: Tiles, kind: Any) -> tuple[Any, Any, Any]:
        """The best window of one size, or of any if `kind` is -1: its value, corner and size."""
        tables = self.tables(image)

        def best(start: Any, size: Any) -> Any:
            values = self.values(tables, start, size)
            return values.max(), start + jnp.array(jnp.unravel_index(values.argmax(), self.tile))

        heights, starts = jax.lax.map(lambda x: best(x.start, x.size), tiles)
        tile = jnp.where((tiles.kind == kind) | (kind < 0), heights, -1).argmax()
        return heights[tile], starts[tile], jnp.asarray(tiles.kind)[tile]
