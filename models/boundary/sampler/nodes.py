"""Pixels under any distribution, reduced to a few of their values with weights.

A log density is read at those values, and is quadratic in between. That is exact for a Gaussian,
and wherever the values are few, as counts are. A distribution that varies from pixel to pixel is
read at every pixel.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.special import expit

from .tiles import padded

_PANELS = 12  # even in the log odds of the rank, so that they follow a heavy tail


def interpolation(values: np.ndarray, even: int = 6) -> tuple[np.ndarray, Any]:
    """Nodes among the values, and each value's weights on them. `even` panels more cover the bulk.

    The least and the greatest stand alone, since clipping or an excess of zeros puts a mass there.
    """
    distinct, which = np.unique(values, return_inverse=True)
    count, size = len(distinct), 2 * (_PANELS + even) + 3
    if count <= size:
        nodes = padded(distinct, least=16)[0]
        return nodes, sparse.csr_array(np.eye(count, len(nodes)))[which]
    tails = expit(np.linspace(-1, 1, _PANELS + 1)[1:-1] * np.log(count))
    shares = np.sort(np.concatenate([tails, np.linspace(0, 1, even + 2)]))
    ends = np.unique(1 + np.rint(shares * (count - 3)).astype(int))
    centres = (distinct[ends[:-1]] + distinct[ends[1:]]) / 2
    above = np.searchsorted(distinct, centres)
    nearest = above - (centres - distinct[above - 1] < distinct[above] - centres)
    middles = np.clip(nearest, ends[:-1] + 1, ends[1:] - 1)
    chosen = np.unique(np.concatenate([[0, count - 1], ends, middles]))
    rest = np.setdiff1d(np.arange(count), chosen)
    panel = np.searchsorted(ends, rest) - 1
    three = np.array([ends[panel], middles[panel], ends[panel + 1]])
    x, y = distinct[three], distinct[rest]
    lagrange = np.prod([(y - np.roll(x, k, 0)) / (x - np.roll(x, k, 0)) for k in (1, 2)], 0)
    rows, columns = np.append(np.tile(rest, 3), chosen), np.append(three, chosen)
    entries = np.append(lagrange, np.ones(len(chosen))), (rows, np.searchsorted(chosen, columns))
    return np.resize(distinct[chosen], size), sparse.csr_array(entries, (count, size))[which]


class Nodes(NamedTuple):
    values: Any
    weight: Any

    @classmethod
    def of(cls, values: np.ndarray, pixels: int) -> "Nodes":
        """For an image of so many pixels, with panels narrower than a level's posterior.

        A kink, such as Laplace's, needs that.
        """
        nodes, weights = interpolation(values, 2 ** round(np.log2(pixels) / 2 + 1))
        return cls(nodes, weights.sum(0))

    def total(self, region: Any) -> Any:
        return jnp.sum(jnp.where(self.weight != 0, self.weight * region.log_prob(self.values), 0))


class Sides(NamedTuple):
    """As `Split`. Pixels that change sides come as weights on the values `moving`."""

    inside: Nodes
    outside: Nodes
    moving: Any

    @classmethod
    def of(cls, values: np.ndarray, observed: Any, inside: Any, outside: Any, varies: bool) -> Any:
        """`inside` and `outside` choose among the observed values."""
        seen, sides = values[observed], (inside, outside)
        if varies:
            moving = np.where(observed, values, seen[0])
            both = (Nodes(moving, in_image(observed, 1.0 * x)) for x in sides)
        else:
            moving, none = interpolation(seen)[0], Nodes(seen[:1], np.zeros(1))
            both = (Nodes.of(seen[x], len(seen)) if x.any() else none for x in sides)
        return cls._make((*both, moving))

    def log_prob(self, fn: Any, moved_in: Any = None) -> Any:
        total = self.inside.total(fn.inside) + self.outside.total(fn.outside)
        if moved_in is None:
            return total
        ratio = fn.inside.log_prob(self.moving) - fn.outside.log_prob(self.moving)
        return total + jnp.sum(moved_in * ratio)

    def terms(self, values: np.ndarray, family: Any) -> Any:
        return interpolation(values)[1]

    def watch(self, fn: Any) -> dict[str, Any]:
        def lead(side: Nodes) -> Any:
            return (side.total(fn.inside) - side.total(fn.outside)) / (side.weight.sum() + 1e-9)

        return {"divergence": lead(self.inside) - lead(self.outside)}


def in_image(observed: np.ndarray, values: np.ndarray) -> np.ndarray:
    whole = np.zeros(observed.shape, values.dtype)
    whole[observed] = values
    return whole
