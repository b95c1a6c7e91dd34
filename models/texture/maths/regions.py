"""The prior on intervals and rectangles. A region has the shape (axis, 2): a start and a stop."""

import math
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ....inference.arrays import pytree
from .tables import accumulate, box
from .windows import Size

LEAST_SIDE = {1: 6, 2: 3, 3: 3}
# Below this side the prior fades, so that chance in tiny windows does not drown a weak patch.
_FULL_SIDE = {1: 24, 2: 12, 3: 8}


def sides(regions: Any) -> Any:
    return regions[..., 1] - regions[..., 0]


@pytree
class Regions:
    """A size with those `log_weights`, then a uniform position, where enough pixels are modelled.

    sizes: those with any weight, of shape (size, axis).
    log_weights: of each single region, indexed by its size. They need not be normalised.
    counts: the summed-area table of the modelled pixels.
    barred: that of other patches' pixels, which a region must not hold.
    """

    sizes: Any
    log_weights: Any
    counts: Any
    barred: Any = None

    @property
    def shape(self) -> Size:
        return tuple(n - 1 for n in self.counts.shape)

    def log_weight(self, regions: Any) -> Any:
        """Of regions with any leading shape. It is minus infinity for those that are ruled out."""
        size, shape = sides(regions), np.array(self.shape, np.int32)
        index = tuple(jnp.moveaxis(jnp.clip(size, 0, shape), -1, 0))
        inside = jnp.all((regions[..., 0] >= 0) & (regions[..., 1] <= shape), -1)
        # A region in a gap would fit any data, and gather the probability that a weak patch needs.
        share = self.counts[(-1,) * len(shape)] / math.prod(self.shape)
        filled = box(self.counts, regions) >= jnp.maximum(share * jnp.prod(size, -1) / 2, 3)
        if self.barred is not None:
            inside &= box(self.barred, regions) == 0
        return jnp.where(inside & filled, jnp.asarray(self.log_weights)[index], -jnp.inf)

    def sample(self, key: Any) -> Any:
        sizes = jnp.asarray(self.sizes)
        room = np.array(self.shape, np.int32) - sizes + 1
        chances = jnp.exp(jnp.asarray(self.log_weights)[tuple(sizes.T)]) * jnp.prod(room, 1)

        def attempt(carry: Any) -> Any:
            key, first, second = jax.random.split(carry[0], 3)
            kind = jax.random.choice(first, len(sizes), p=chances)
            start = jax.random.randint(second, room.shape[1:], 0, room[kind], np.int32)
            return key, jnp.stack([start, start + sizes[kind]], -1), carry[2] + 1

        def refused(carry: Any) -> Any:
            return ~jnp.isfinite(self.log_weight(carry[1])) & (carry[2] < 100_000)

        return jax.lax.while_loop(
            refused, attempt, (key, jnp.zeros((sizes.shape[1], 2), np.int32), 0)
        )[1]


def make_regions(modelled: np.ndarray, listed: tuple[Size, ...], most_pixels: int) -> Regions:
    """The `listed` sizes are equally likely. Otherwise each side is uniform on a log scale."""
    lengths = [np.arange(n + 1) for n in modelled.shape]
    if listed:
        chances = np.zeros([len(x) for x in lengths])
        chances[tuple(np.transpose(listed))] = 1
    else:
        least, full = LEAST_SIDE[modelled.ndim], _FULL_SIDE[modelled.ndim]
        each = [(x >= least) * np.minimum(x / full, 1) ** 4 / np.maximum(x, 1) for x in lengths]
        chances = reduce(np.multiply.outer, each) * (
            reduce(np.multiply.outer, lengths) <= most_pixels
        )
    positions = reduce(np.multiply.outer, [x[::-1] + 1 for x in lengths])
    with np.errstate(divide="ignore"):
        log_weights = np.log(chances / chances.sum() / positions)
    return Regions(np.argwhere(chances).astype(np.int32), log_weights, counts_of(modelled))


def counts_of(mask: np.ndarray) -> np.ndarray:
    return accumulate(np.pad(mask.astype(np.int32), (1, 0)), mask.ndim)
