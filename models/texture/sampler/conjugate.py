"""What the sums over a region say about its texture, under the shipped conjugate priors.

The columns are a constant, the earlier neighbours and the pixel, in units of the typical noise. For
other priors all this only guides the moves, which the model's own density then judges.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular
from jax.scipy.special import gammaln

from ....inference.arrays import pytree, static
from ..blobs import Blobs, extended
from ..maths.lattice import neighbours
from ..maths.tables import accumulate, box, pairs, pivots, places
from ..mixture import Texture
from .recognition import Scene

_SHAPE, _RATE = 1.0, 0.1  # of the noise variance's inverse gamma prior


@pytree
class Sums:
    """`table` is summed-area, with packed products along its last axis.

    used: the columns of the patch's texture, and those of the background's.
    """

    table: Any
    unit: Any
    used: tuple[tuple[int, ...], ...] = static()
    axes: int = static()

    @property
    def _columns(self) -> int:
        return self.used[0][-1] + 1

    def split(self, regions: Any) -> tuple[Any, Any]:
        """The packed sums inside and outside, along the last axis."""
        inside = box(self.table, regions)
        return inside, self.table[(-1,) * self.axes] - inside

    def _with_prior(self, sums: Any, used: tuple[int, ...]) -> Any:
        chosen = sums[..., places(self._columns)[np.ix_(used, used)][np.triu_indices(len(used))]]
        prior = [*[self.axes**2] * (len(used) - 1), 2 * _RATE]
        return chosen + np.diag(prior)[np.triu_indices(len(used))].astype(sums.dtype)

    def evidence(self, parts: tuple[Any, Any]) -> Any:
        """The log likelihood with both textures integrated out, up to a constant."""
        total = 0.0
        for sums, used in zip(parts, self.used, strict=True):
            *others, rest = pivots(jnp.moveaxis(self._with_prior(sums, used), -1, 0))
            shape = _SHAPE + sums[..., 0] / 2
            total += gammaln(shape) - shape * jnp.log(rest / 2) - sum(map(jnp.log, others)) / 2
        return total

    def posteriors(self, parts: tuple[Any, Any]) -> tuple[Any, Any]:
        """Roughly: each texture's offset, coefficients and log noise are `centre + root @ z`.

        z is standard normal, and the root is upper triangular.
        """
        centres, roots = [], []
        for sums, used in zip(parts, self.used, strict=True):
            lower = jnp.linalg.cholesky(self._with_prior(sums, used)[places(len(used))])
            shape = _SHAPE + sums[0] / 2
            noise = lower[-1, -1] / jnp.sqrt(2 * shape)
            root = solve_triangular(lower[:-1, :-1].T, jnp.eye(len(used) - 1, dtype=sums.dtype))
            root = root.at[0].multiply(self.unit)
            centres += [root @ lower[-1, :-1], jnp.log(noise * self.unit)[None]]
            roots += [noise * root, 0.5 / jnp.sqrt(shape)]
        return jnp.concatenate(centres), block_diag(*roots)

    def likelihood(self, parts: tuple[Any, Any], textures: Any) -> Any:
        """Of textures with normal innovations."""
        return sum(sums @ self._form(x) for sums, x in zip(parts, textures, strict=True))

    def _form(self, texture: Texture) -> Any:
        innovation, (i, j) = texture.innovation, np.triu_indices(self._columns)
        regressors = jnp.append(innovation.loc / self.unit, texture.padded(self._columns - 2))
        weights = jnp.append(-regressors, 1) * self.unit / innovation.scale
        form = -weights[i] * weights[j] * np.where(i == j, 0.5, 1).astype(weights.dtype)
        return form.at[0].add(-jnp.log(innovation.scale) - np.log(2 * np.pi).item() / 2)


@pytree
class CellSums(Sums):
    """`table` has a row for each cell of a blob, and then for the fixed ones."""

    def split(self, regions: Any) -> tuple[Any, Any]:
        inside = (extended(regions) > 0).astype(self.table.dtype)
        return inside @ self.table, (1 - inside) @ self.table


def make_sums(scene: Scene, unit: Any, white: Any) -> Sums:
    """`white` tells, for the patch and the background, whether it has no coefficients."""
    image, regions, lattice, weight = scene
    x = (image.astype(float) - lattice.centre) / unit
    columns = [np.ones_like(x), *neighbours(x, lattice.offsets), x]
    used = tuple((0, len(columns) - 1) if own else tuple(range(len(columns))) for own in white)
    i, j = np.transpose(entries := pairs(len(columns)))
    root = np.sqrt(float(weight)) * lattice.modelled
    if isinstance(regions, Blobs):
        cells = regions.cells.ravel() % (count := len(extended(regions.guess)))
        columns = [(root * each).ravel() for each in columns]
        table = np.stack(
            [np.bincount(cells, columns[a] * columns[b], count) for a, b in entries], 1
        )
        return CellSums(table.astype(image.dtype), unit, used, x.ndim)
    table = np.zeros((*(n + 1 for n in x.shape), len(entries)))
    rows = max(100_000 // (x[0].size * len(entries)), 1)  # a few at a time, to stay in the cache
    for first in range(0, len(x), rows):
        part = slice(first, first + rows)
        block = np.stack([each[part] for each in columns], -1) * root[part, ..., None]
        table[(slice(1, None),) * x.ndim][part] = block[..., i] * block[..., j]
    return Sums(accumulate(table, x.ndim).astype(image.dtype, copy=False), unit, used, x.ndim)
