"""Stand-ins that evaluate the model's own likelihood on a strip of pixels about the pilot.

The other pixels enter through their sums. That is exact for as long as the outline stays within
the strip's margin, which `fault` checks on every draw. Lengths are in pixel sizes.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from .edges import log_odds
from .frame import View
from .karhunen_loeve import along, stretch
from .noise import Noise
from .pilot import Pilot
from .pixels import BORDER, Pixels, Polar
from .sums import Split, levels_of

_NEGLIGIBLE = 14.0  # the log odds against a pixel's being on the other side, for it to be summed
_HALOS = (4, 6, 8, 12, 16, 24, 32, 48, 64)
_TAILS = 3.5  # standard deviations of blur that a halo must hold
_STRAYS = 0.002  # the share of draws that may cross the margin; they only lose a few pixels' pull


class SharpStrip(NamedTuple):
    """`weight` is 1 for the strip's pixels, and 0 for the padding after them."""

    places: Polar
    values: Any
    weight: Any
    pilot: Any
    margin: Any
    split: Split

    name = "strip"

    @classmethod
    def build(cls, view: View, noise: Noise, pilot: Pilot, size: float) -> "SharpStrip":
        gap, margin = pilot.gap(view), _margin(pilot)
        clearance = np.abs(gap) - along(margin, view.angle)
        # A pixel that looks like the other region may be claimed by it from further away.
        longing = np.maximum(-np.sign(gap) * noise.log_ratio(view.values, pilot.levels), 0)
        near = log_odds(clearance) < _NEGLIGIBLE + 2 * longing
        rows, weight = _padded(np.flatnonzero(near))
        places = Polar(view.distance[rows] * size, view.angle[rows])
        split = Split.of(view.values, noise.family, ~near & (gap > 0), ~near & (gap <= 0))
        return cls(places, view.values[rows], weight, pilot.radius, margin, split)

    def log_prob(self, fn: Any) -> Any:
        return self.weight @ fn.log_prob_at(self.places, self.values) + self.split.log_prob(fn)

    def watch(self, fn: Any) -> dict[str, Any]:
        return {"radius": fn.radius / fn.pixels.size, "levels": levels_of(fn)}

    def fault(self, watched: dict[str, Any], seen: Pilot, noise: Noise) -> str | None:
        return _strayed(watched["radius"], self.pilot, self.margin)


class BlurredStrip(NamedTuple):
    """Square tiles that cover the strip, each convolved from its own halo.

    quarters: of the pixels whose cover can change.
    fixed: the tiles' cover where it cannot change, with shape (rows, tile, columns), halos included.
    slots, sources: the flat places in `fixed` that can change, and the pixel that fills each.
    values, weight: each tile's pixels, and whether each counts.
    """

    quarters: Polar
    fixed: Any
    slots: Any
    sources: Any
    values: Any
    weight: Any
    pilot: Any
    margin: Any
    widest: Any
    split: Split

    name = "blurred strip"

    @classmethod
    def build(
        cls, values: np.ndarray, observed: np.ndarray, pixels: Pixels, family: str, pilot: Pilot
    ) -> "BlurredStrip":
        assert pixels.quarters is not None
        assert pilot.blur is not None
        distance, angle = pixels.quarters
        margin = _margin(pilot) + 0.15 * pilot.blur
        gap = along(pilot.radius, angle) - distance / pixels.size
        ramp = 0.3 * ndimage.maximum_filter1d(stretch(pilot.radius), 5, mode="wrap")
        reach = along(margin + ramp, angle)
        changes = (gap > -reach).any(0) & (gap < reach).any(0)
        rows, _ = _padded(np.flatnonzero(changes))
        source = (gap[0] > 0).astype(np.int32)
        source[changes] = 2 + np.arange(changes.sum())

        finest = float(np.min(pixels.spacing) / pixels.size)
        wanted = _TAILS * (1.15 * pilot.blur + 0.3 + 4 * pilot.typical_sd) / finest
        halo = next((h for h in _HALOS if h >= wanted), math.ceil(wanted))
        inner = (slice(BORDER, -BORDER),) * 2
        near = ndimage.maximum_filter(changes, 2 * halo + 1, mode="constant")[inner] & observed
        side, corners = _tiling(near, halo)
        corners, counted = _padded(corners, least=1)

        def tiles(image: np.ndarray, has: int, needs: int) -> np.ndarray:
            """From an image with a border of `has` pixels, tiles with one of `needs`."""
            wide, start = np.pad(image, needs + side), corners + has + side
            return np.stack(
                [wide[i : i + side + 2 * needs, j : j + side + 2 * needs] for i, j in start], 1
            )

        far = observed.copy()
        for i, j in corners:
            far[i : i + side, j : j + side] = False
        inside = source[inner] == 1
        split = Split.of(
            values[observed], family, (far & inside)[observed], (far & ~inside)[observed]
        )
        weight = tiles(observed, 0, 0) * counted[:, None]
        tiled = tiles(source, BORDER, halo)
        slots, real = _padded(np.flatnonzero(tiled > 1))
        return cls(
            Polar(distance.reshape(4, -1)[:, rows], angle.reshape(4, -1)[:, rows]),
            (tiled == 1).astype(float),
            np.where(real, slots, tiled.size).astype(np.int32),
            tiled.ravel()[slots] - 2,
            np.where(weight, tiles(values, 0, 0), values[observed][0]),
            weight,
            pilot.radius,
            margin,
            halo * finest / _TAILS,
            split,
        )

    def log_prob(self, fn: Any) -> Any:
        side, wide = self.values.shape[-1], self.fixed.shape[-1]
        covers = fn.cover(self.quarters)[self.sources]
        tiles = self.fixed.ravel().at[self.slots].add(covers, mode="drop")
        halo = (wide - side) // 2
        down, across = (fn.kernel(axis, side, halo, reach=halo) for axis in (0, 1))
        share = (down @ tiles.reshape(wide, -1)).reshape(-1, wide) @ across.T
        share = share.reshape(self.values.shape)
        near = jnp.sum(self.weight * fn.blend(share).log_prob(self.values))
        return near + self.split.log_prob(fn)

    def watch(self, fn: Any) -> dict[str, Any]:
        size = fn.pixels.size
        return {"radius": fn.radius / size, "levels": levels_of(fn), "blur": fn.blur / size}

    def fault(self, watched: dict[str, Any], seen: Pilot, noise: Noise) -> str | None:
        if np.mean(watched["blur"] > self.widest) > 0.01:
            return "the blur reached beyond it"
        return _strayed(watched["radius"], self.pilot, self.margin)


def _margin(pilot: Pilot) -> np.ndarray:
    """How far the outline may move from the pilot's, at each angle."""
    steep = ndimage.maximum_filter1d(stretch(pilot.radius), 9, mode="wrap")
    return 0.8 * steep + 6 * pilot.sd


def _strayed(radius: np.ndarray, pilot: np.ndarray, margin: np.ndarray) -> str | None:
    crossed = (np.abs(radius - pilot) > margin).any(-1)
    return "the outline left it" if crossed.mean() > _STRAYS else None


def _padded(rows: np.ndarray, least: int = 256) -> tuple[np.ndarray, np.ndarray]:
    """`rows` repeated up to one of a few lengths, so that similar images share a compilation."""
    count = len(rows)
    power = 2 ** math.ceil(math.log2(max(count, least)))
    length = 3 * power // 4 if power > 4 * least and count <= 3 * power // 4 else power
    rows = rows if count else np.zeros((1, *rows.shape[1:]), int)
    return rows[np.arange(length) % len(rows)], (np.arange(length) < count).astype(float)


def _tiling(near: np.ndarray, halo: int) -> tuple[int, np.ndarray]:
    """The side and corners of the tiles that cover `near` at the least cost."""
    places = np.argwhere(near) if near.any() else np.zeros((1, 2), int)
    first = places.min(0)
    whole = 16 * math.ceil((np.ptp(places, axis=0).max() + 1) / 16)
    choices = []
    for side in (whole, 16, 32, 64):
        cell = (places - first) // side
        corners = first + side * np.column_stack(np.divmod(np.unique(cell @ [2**20, 1]), 2**20))
        wide = side + 2 * halo
        # In units of one pixel's likelihood: the copies, and the two matrix products.
        cost = side**2 + 0.1 * wide**2 + 0.008 * side * wide * (side + wide)
        choices.append((len(_padded(corners, least=1)[0]) * cost, side, corners))
    return min(choices, key=lambda choice: choice[0])[1:]
