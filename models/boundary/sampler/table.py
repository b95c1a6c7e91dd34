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

from ..karhunen_loeve import along
from ..preparation.families import Noise
from ..preparation.frame import View
from ..preparation.pilot import TABLE_CONTRAST, TABLE_STEP, Pilot
from .sums import Split, levels_of

_NODES = 160
_KNEE = 20.0  # nodes on each side of the pilot before their spacing widens
# Nodes from the pilot: within which the outline stays, and beyond which a pixel's side is certain.
_NEAR, _CLEAR = 6.0, 9.0
# The mean positive part of the smoothing kernel, whose variance is 5/12 of a node squared.
_SWAPPED = (5 / 12 / (2 * np.pi)) ** 0.5


class Table(NamedTuple):
    """`sums[sector, k]` covers the pixels before node k. Lengths are in pixel sizes."""

    sums: Any
    pilot: Any
    step: Any
    split: Split

    name = "table"

    @classmethod
    def build(cls, view: View, family: str, pilot: Pilot, limits: Any = None) -> "Table":
        sectors, step = len(pilot.radius) // 2, TABLE_STEP * pilot.typical_sd
        split = Split.of(view.values, family, slice(0), slice(None), limits)
        sector = np.rint(view.angle * sectors / (2 * np.pi)).astype(int) % sectors
        # Distances are taken from the pilot's curve, so that sectors need not be narrow.
        node = _node(view.distance - along(pilot.radius, view.angle), step, np)
        # Each pixel is shared between two nodes; rounding its place would add noise.
        left, part = np.divmod(np.clip(node + 0.5, 0, _NODES - 2), 1)
        cell, terms = sector * _NODES + left.astype(int), split.scaling.terms(view.values, family)
        sums = np.zeros((sectors * _NODES, terms.shape[1]))
        for shift, share in enumerate([1 - part, part]):
            for column, term in enumerate(terms.T):
                sums[:, column] += np.bincount(cell + shift, share * term, len(sums))
        sums = sums.reshape(sectors, _NODES, -1).cumsum(1)
        near = np.interp(np.abs(np.arange(_NODES) - _NODES / 2), (_NEAR, _CLEAR), (1, 0))
        sums += near[:, None] * _leaked(node - _NODES / 2, view.values, terms) / sectors
        return cls(sums, pilot.radius[::2], step, split)

    def log_prob(self, fn: Any) -> Any:
        offset = fn.radius[: 2 * len(self.pilot) : 2] / fn.pixels.size - self.pilot
        node = jnp.clip(_node(offset, self.step, jnp), 1, _NODES - 4)
        left = jnp.floor(node)
        f, g = node - left, 1 - (node - left)
        weights = jnp.stack([g**3, 4 - 3 * f * f * (1 + g), 4 - 3 * g * g * (1 + f), f**3], 1) / 6
        rows = jax.vmap(lambda sums, k: jax.lax.dynamic_slice_in_dim(sums, k - 1, 4))
        inside = (weights[..., None] * rows(self.sums, left.astype(np.int32))).sum((0, 1))
        return self.split.log_prob(fn, inside)

    def watch(self, fn: Any) -> dict[str, Any]:
        return {"radius": fn.radius / fn.pixels.size, "levels": levels_of(fn)}

    def fault(self, watched: dict[str, Any], seen: Pilot, noise: Noise) -> str | None:
        """Why draws, which `seen` summarises, cannot be trusted."""
        if noise.contrast(seen.levels) > 1.15 * TABLE_CONTRAST:
            return "the contrast is too high for the table"
        if not 0.4 < self.step / (TABLE_STEP * seen.typical_sd) < 1.5:
            return "the table's step does not suit the posterior's width"
        if (
            np.quantile(np.abs(seen.radius[::2][: len(self.pilot)] - self.pilot), 0.9)
            > _KNEE * self.step / 2
        ):
            return "the outline moved far from where the table was built"
        return None


def _leaked(nodes: np.ndarray, values: np.ndarray, terms: np.ndarray) -> Any:
    """What smoothing takes from the sums inside, by swapping parts of pixels across the outline.

    Left in, it would draw the two levels together and raise the noise. `nodes` are from the pilot.
    """
    sides = nodes < -_CLEAR, nodes > _CLEAR
    swapped = _SWAPPED * np.sum(np.abs(nodes) < _CLEAR) / (2 * _CLEAR)
    if min(map(np.sum, sides)) < 2 or not swapped:
        return 0.0
    inside, outside = (values[side] for side in sides)
    # A region with almost no events, or no noise, must not be left with less than none.
    moved = swapped * ((inside.mean() - outside.mean()) ** 2 + max(inside.var(), outside.var()))
    room = min(len(x) * x.var() for x in (inside, outside)) / 4
    share = 1.0 if moved <= room else room / moved
    return share * swapped * (terms[sides[0]].mean(0) - terms[sides[1]].mean(0))


def _node(offset: Any, step: Any, xp: Any) -> Any:
    return _KNEE * xp.arcsinh(offset / (_KNEE * step)) + _NODES / 2
