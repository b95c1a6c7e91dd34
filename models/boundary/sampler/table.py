"""The stand-in for a sharp edge at low contrast: a smoothed table of cumulative sums.

There the posterior is far wider than the gaps between pixels' distances, so the exact likelihood
is rough and its gradient is mostly noise. The table reads, for each sector, the sums over the
pixels within a radius through a cubic B-spline. A gradient costs the same at any image size.
Smoothing makes the posterior too narrow above `TABLE_CONTRAST`, and it is not used there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from ..karhunen_loeve import along
from ..preparation.families import Noise
from ..preparation.frame import View
from ..preparation.pilot import TABLE_CONTRAST, TABLE_STEP, Pilot
from .nodes import Sides, in_image
from .recognition import Image
from .sums import Split

_NODES = 160
_KNEE = 20.0  # nodes on each side of the pilot before their spacing widens
# Nodes from the pilot: within which the outline stays, and beyond which a pixel's side is certain.
_NEAR, _CLEAR = 6.0, 9.0
# The mean positive part of the smoothing kernel, whose variance is 5/12 of a node squared.
_SWAPPED = (5 / 12 / (2 * np.pi)) ** 0.5


class _ByPixel(NamedTuple):
    """In place of the sums, where no two pixels have the same distribution."""

    sector: Any
    node: Any
    leak: Any

    def moved(self, nodes: Any, weights: Any, sides: Any) -> Any:
        """By how much each pixel counts more inside than under the pilot."""
        before = jnp.clip(nodes[self.sector] + 1 - self.node[..., None], 0, 1)
        share = (weights[self.sector] * before).sum(-1) - sides.inside.weight
        share += self.leak * (weights * _near(nodes, jnp)).sum() / len(nodes)
        return share * (sides.inside.weight + sides.outside.weight)


class Table(NamedTuple):
    """`sums[sector, k]` covers the pixels before node k, less a share of those within the pilot.

    Lengths are in pixel sizes.
    """

    sums: Any
    pilot: Any
    step: Any
    split: Split | Sides

    name = "table"

    @classmethod
    def build(cls, image: Image, view: View, pilot: Pilot) -> "Table":
        sectors, step = len(pilot.radius) // 2, TABLE_STEP * pilot.typical_sd
        sector = np.rint(view.angle * sectors / (2 * np.pi)).astype(int) % sectors
        # Distances are taken from the pilot's curve, so that sectors need not be narrow.
        node = _node(view.distance - along(pilot.radius, view.angle), step, np)
        inside, leak = node < _NODES / 2, _leaked(node - _NODES / 2, view.values)
        split, node = image.split(inside, ~inside), np.clip(node + 0.5, 0, _NODES - 2)
        if image.varies:
            sums = _ByPixel(*(in_image(image.observed, x) for x in (sector, node, leak)))
            return cls(sums, pilot.radius[::2], step, split)
        # Each pixel is shared between two nodes; rounding its place would add noise.
        (left, part), terms = np.divmod(node, 1), split.terms(view.values, image.family)
        cell, pixel = sector * _NODES + left.astype(int), np.arange(len(node))
        entries = np.append(1 - part, part), (np.append(cell, cell + 1), np.tile(pixel, 2))
        sums = sparse.coo_array(entries, (sectors * _NODES, len(node))) @ terms
        sums = (sums.toarray() if sparse.issparse(sums) else sums).reshape(sectors, _NODES, -1)
        near = _near(np.arange(_NODES), np)[:, None]
        sums = sums.cumsum(1) + (near * (leak @ terms) - 1.0 * inside @ terms) / sectors
        return cls(sums, pilot.radius[::2], step, split)

    def log_prob(self, fn: Any) -> Any:
        offset = fn.radius[: 2 * len(self.pilot) : 2] / fn.pixels.size - self.pilot
        node = jnp.clip(_node(offset, self.step, jnp), 1, _NODES - 4)
        left = jnp.floor(node)
        f, g = node - left, 1 - (node - left)
        weights = jnp.stack([g**3, 4 - 3 * f * f * (1 + g), 4 - 3 * g * g * (1 + f), f**3], 1) / 6
        if isinstance(self.sums, _ByPixel):
            nodes = left[:, None] + np.arange(-1, 3)
            return self.split.log_prob(fn, self.sums.moved(nodes, weights, self.split))
        rows = jax.vmap(lambda sums, k: jax.lax.dynamic_slice_in_dim(sums, k - 1, 4))
        inside = (weights[..., None] * rows(self.sums, left.astype(np.int32))).sum((0, 1))
        return self.split.log_prob(fn, inside)

    def watch(self, fn: Any) -> dict[str, Any]:
        return {"radius": fn.radius / fn.pixels.size} | self.split.watch(fn)

    def fault(self, watched: dict[str, Any], seen: Pilot, noise: Noise) -> str | None:
        """Why draws, which `seen` summarises, cannot be trusted."""
        own = np.median(watched["divergence"]) if "divergence" in watched else None
        contrast = noise.contrast(seen.levels) if own is None else abs(own) ** 0.5
        if contrast > 1.15 * TABLE_CONTRAST:
            return "the contrast is too high for the table"
        if not 0.4 < self.step / (TABLE_STEP * seen.typical_sd) < 1.5:
            return "the table's step does not suit the posterior's width"
        if (
            np.quantile(np.abs(seen.radius[::2][: len(self.pilot)] - self.pilot), 0.9)
            > _KNEE * self.step / 2
        ):
            return "the outline moved far from where the table was built"
        return None


def _near(nodes: Any, xp: Any) -> Any:
    return xp.clip((_CLEAR - xp.abs(nodes - _NODES / 2)) / (_CLEAR - _NEAR), 0, 1)


def _leaked(nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What smoothing takes from inside by swapping parts of pixels, as a weight for each pixel.

    Left in, it would draw the two levels together and raise the noise. `nodes` are from the pilot.
    """
    sides = nodes < -_CLEAR, nodes > _CLEAR
    swapped = _SWAPPED * np.sum(np.abs(nodes) < _CLEAR) / (2 * _CLEAR)
    if min(map(np.sum, sides)) < 2 or not swapped:
        return np.zeros(len(nodes))
    inside, outside = (values[side] for side in sides)
    # A region with almost no events, or no noise, must not be left with less than none.
    moved = swapped * ((inside.mean() - outside.mean()) ** 2 + max(inside.var(), outside.var()))
    room = min(len(x) * x.var() for x in (inside, outside)) / 4
    share = 1.0 if moved <= room else room / moved
    return share * swapped * (sides[0] / len(inside) - sides[1] / len(outside))


def _node(offset: Any, step: Any, xp: Any) -> Any:
    return _KNEE * xp.arcsinh(offset / (_KNEE * step)) + _NODES / 2
