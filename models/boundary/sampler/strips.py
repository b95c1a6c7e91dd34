"""Stand-ins that evaluate the model's own likelihood on a strip of pixels about the pilot.

The other pixels enter through their sums, or a few weighted values. That holds for as long as the
outline stays within the strip's margin, which `fault` checks. Lengths are in pixel sizes.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from ..edges import FINE, log_odds
from ..karhunen_loeve import along, stretch
from ..preparation.families import Noise
from ..preparation.frame import View
from ..preparation.pilot import Pilot
from ..preparation.pixels import BORDER, Polar
from .nodes import Sides
from .recognition import Image
from .sums import Split
from .tiles import padded, tile

DEAR = 10_000  # pixels in a blurred strip, above which its cost rules a fit
_FEW = 128  # distinct values, up to which each one's density is computed only once
_NEGLIGIBLE = 14.0  # the log odds against a pixel's being on the other side, for it to be summed
_TAILS = 3.5  # standard deviations of blur that a halo must hold
_STRAYS = 0.005  # the share of draws that may cross the margin; they only lose a few pixels' pull


class SharpStrip(NamedTuple):
    """`weight` is 1 for the strip's pixels, and 0 for the padding after them.

    `which` picks each one's among the `values`, by an index or a matrix, unless they are in order.
    """

    places: Polar
    values: Any
    which: Any
    weight: Any
    pilot: Any
    margin: Any
    split: Split | Sides

    name = "strip"

    @classmethod
    def build(
        cls, image: Image, view: View, ratio: np.ndarray, pilot: Pilot, slack: float
    ) -> "SharpStrip":
        gap, margin = pilot.gap(view), _margin(pilot, slack)
        clearance = np.abs(gap) - along(margin, view.angle)
        # A pixel that looks like the other region may be claimed by it from further away.
        near = log_odds(clearance) < _NEGLIGIBLE + 2 * np.maximum(-np.sign(gap) * ratio, 0)
        rows, weight = padded(np.flatnonzero(near))
        places = Polar(view.distance[rows] * float(image.pixels.size), view.angle[rows])
        split = image.split(~near & (gap > 0), ~near & (gap <= 0))
        values, which = view.values[rows], None
        if isinstance(split, Sides) and image.varies:
            values, which = split.moving, view.pixel[rows]
        elif isinstance(split, Sides) and len(np.unique(values)) <= _FEW:
            values, which = np.unique(values, return_inverse=True)
            values = padded(values, least=32)[0]
            which = np.eye(len(values))[which]  # XLA would compute anew for each that it gathers
        return cls(places, values, which, weight, pilot.radius, margin, split)

    def log_prob(self, fn: Any) -> Any:
        both = (x.log_prob(self.values) for x in fn.regions)
        near = self.weight @ fn.mixed(self.places, *map(self._chosen, both))
        return near + self.split.log_prob(fn) + _fence(fn, self.pilot, self.margin)

    def _chosen(self, terms: Any) -> Any:
        if self.which is None:
            return terms
        flat = jnp.maximum(terms.ravel(), -1e30)
        return flat[self.which] if self.which.ndim == 1 else self.which @ flat

    def watch(self, fn: Any) -> dict[str, Any]:
        return {"radius": fn.radius / fn.pixels.size} | self.split.watch(fn)

    def fault(self, watched: dict[str, Any], seen: Pilot, noise: Noise) -> str | None:
        return _strayed(watched["radius"], self.pilot, self.margin)


class BlurredStrip(NamedTuple):
    """The strip of a blurred edge, as square tiles that are convolved by matrix products.

    quarters: of the pixels whose cover can change.
    fixed: the cover that cannot change, with shape (rows, tile, columns), over the tiles' sources.
    slots, sources: the flat places in `fixed` that can change, and the pixel that fills each.
    offset, reach: of a tile within its source, and of the blur, in rows and in columns.
    values, weight: each tile's pixels, and whether each counts.
    index: their flat places in the image, if a region varies from pixel to pixel.
    widest: the largest blur that the tiles can hold.
    """

    quarters: Polar
    fixed: Any
    slots: Any
    sources: Any
    offset: Any
    reach: Any
    values: Any
    weight: Any
    index: Any
    pilot: Any
    margin: Any
    widest: Any
    split: Split | Sides

    name = "blurred strip"

    @classmethod
    def build(cls, image: Image, pilot: Pilot, slack: float) -> "BlurredStrip":
        values, observed, pixels = image.values, image.observed, image.pixels
        assert pixels.quarters is not None
        (distance, angle), blur = pixels.quarters, pilot.blur or 0.0
        margin = _margin(pilot, slack) + 0.3 * blur
        beyond = 0.3 + (image.limits is not None) * _TAILS * min(FINE, blur + 0.3)
        reach, below, above = margin + beyond * _steepness(pilot), False, False
        for far, at in zip(distance, angle, strict=True):  # a quarter at a time
            gap, near = along(pilot.radius, at) - far / pixels.size, along(reach, at)
            below, above = below | (gap < near), above | (gap > -near)
        changes = np.asarray(below & above)
        cover = along(pilot.radius, angle[0]) > distance[0] / pixels.size
        cover = cover.astype(np.int32)  # 0, 1, or 2 + the index of a pixel that changes
        cover[changes] = 2 + np.arange(changes.sum())
        rows, _ = padded(np.flatnonzero(changes))

        finest = float(np.min(pixels.spacing) / pixels.size)
        halo = _TAILS * (1.15 * blur + 0.3 * slack + 4 * pilot.typical_sd) / finest
        tiling = tile(cover, observed, math.ceil(halo))
        sources = tiling.sources(cover)
        slots, real = padded(np.flatnonzero(sources > 1))
        weight = tiling.targets(observed) * tiling.counted[:, None]
        far, inside = tiling.uncovered(observed), cover[BORDER:-BORDER, BORDER:-BORDER] == 1
        split = image.split((far & inside)[observed], (far & ~inside)[observed])
        index = np.arange(values.size).reshape(values.shape)
        return cls(
            quarters=Polar(distance.reshape(4, -1)[:, rows], angle.reshape(4, -1)[:, rows]),
            fixed=(sources == 1).astype(float),
            slots=np.where(real, slots, sources.size).astype(np.int32),
            sources=np.maximum(sources.ravel()[slots] - 2, 0),
            offset=tiling.offset,
            reach=np.float64(tiling.reach),
            values=np.where(weight, tiling.targets(values), values[observed][0]),
            weight=weight,
            index=tiling.targets(index) if image.varies else None,
            pilot=pilot.radius,
            margin=margin,
            widest=np.float64(tiling.halo * finest / _TAILS),
            split=split,
        )

    def log_prob(self, fn: Any) -> Any:
        side, wide = self.values.shape[-1], self.fixed.shape[-1]
        covers = fn.cover(self.quarters)[self.sources]
        # Rounding to float32 is a thousandth of what the kernel's cut tail costs already.
        real = np.float32 if self.values.size > DEAR else covers.dtype
        tiles = jnp.ravel(self.fixed).at[self.slots].add(covers, mode="drop").astype(real)
        down, across = (
            fn.kernel(axis, side, wide, self.offset[axis], self.reach, real) for axis in (0, 1)
        )
        times = partial(jnp.matmul, precision="highest")
        share = times(times(down, tiles.reshape(wide, -1)).reshape(-1, wide), across.T)
        share = share.reshape(self.values.shape).astype(covers.dtype)
        terms = fn.blend(share, self.index).log_prob(self.values)
        return (
            jnp.sum(self.weight * terms)
            + self.split.log_prob(fn)
            + _fence(fn, self.pilot, self.margin)
        )

    def watch(self, fn: Any) -> dict[str, Any]:
        size = fn.pixels.size
        return {"radius": fn.radius / size, "blur": fn.blur / size} | self.split.watch(fn)

    def fault(self, watched: dict[str, Any], seen: Pilot, noise: Noise) -> str | None:
        if np.mean(watched["blur"] > self.widest) > _STRAYS:
            return "the blur reached beyond the strip"
        return _strayed(watched["radius"], self.pilot, self.margin)


def _steepness(pilot: Pilot) -> np.ndarray:
    return ndimage.maximum_filter1d(stretch(pilot.radius), 9, mode="wrap")


def _margin(pilot: Pilot, slack: float) -> np.ndarray:
    """How far the outline may move from the pilot's, at each angle. Its tails are heavy."""
    return slack * _steepness(pilot) + 10 * np.maximum(pilot.sd, pilot.typical_sd)


def _fence(fn: Any, pilot: Any, margin: Any) -> Any:
    """Zero within the margin. Beyond it no pixel would pull a stray chain back, so this does."""
    beyond = jnp.maximum(jnp.abs(fn.radius / fn.pixels.size - pilot) / margin - 1, 0)
    return -10 * jnp.sum(beyond**2)


def _strayed(radius: np.ndarray, pilot: np.ndarray, margin: np.ndarray) -> str | None:
    crossed = (np.abs(radius - pilot) > margin).any(-1)
    return "the outline left the strip" if crossed.mean() > _STRAYS else None
