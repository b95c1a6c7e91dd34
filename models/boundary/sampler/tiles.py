"""Cover the pixels that a blurred edge can reach with square tiles, at the least cost.

Sizes come from a few choices, so that similar images share a compilation.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..preparation.pixels import BORDER

_HALOS = (4, 8, 12, 16, 24, 32, 48, 64)


@dataclass(frozen=True)
class Tiling:
    """Tiles of `side` pixels at `corners`, each blurred from a source of `wide` pixels.

    A tile starts `offset` pixels into its source. The kernel is cut at `reach`, and every pixel
    within `halo` of one whose cover changes is in a tile. `counted` is 0 for padding.
    """

    side: int
    wide: int
    corners: np.ndarray
    counted: np.ndarray
    offset: np.ndarray
    reach: float
    halo: float

    @property
    def cost(self) -> float:
        """In units of one pixel's likelihood: those, the copies, and the two matrix products."""
        side, wide = self.side, self.wide
        return len(self.corners) * (side**2 + 0.3 * wide**2 + 0.008 * side * wide * (side + wide))

    def targets(self, image: np.ndarray) -> np.ndarray:
        return _cut(image, self.corners, self.side)

    def sources(self, bordered: np.ndarray) -> np.ndarray:
        return _cut(bordered, self.corners - self.offset + BORDER, self.wide)

    def uncovered(self, mask: np.ndarray) -> np.ndarray:
        rest = mask.copy()
        for row, col in self.corners:
            rest[row : row + self.side, col : col + self.side] = False
        return rest


def tile(cover: np.ndarray, observed: np.ndarray, halo: int) -> Tiling:
    """`cover` has a border, and is 0 outside the object, 1 inside it and more where it changes."""
    halo = next((choice for choice in _HALOS if choice >= halo), halo)
    near = ndimage.maximum_filter(cover > 1, 2 * halo + 1, mode="constant")
    places = _places(near[BORDER:-BORDER, BORDER:-BORDER] & observed)
    first = places.min(0)

    # A single tile needs no source beyond the object, and so no cut in its kernel.
    covered = _places(cover > 0) - BORDER
    side, wide = (16 * math.ceil((np.ptp(p, axis=0).max() + 1) / 16) for p in (places, covered))
    whole = Tiling(side, wide, first[None], np.ones(1), first - covered.min(0), np.inf, np.inf)
    choices = [replace(whole, halo=halo) if whole.uncovered(observed).any() else whole]
    for side in (16, 32, 64):
        cells = np.unique((places - first) // side @ [2**20, 1])
        corners, counted = padded(first + side * np.column_stack(np.divmod(cells, 2**20)), least=8)
        choices.append(
            Tiling(side, side + 2 * halo, corners, counted, np.full(2, halo), halo, halo)
        )
    # The single tile is preferred while it is cheap, since most small objects then share one size.
    return min(choices, key=lambda choice: max(choice.cost, 20_000))


def padded(rows: np.ndarray, least: int = 1024) -> tuple[np.ndarray, np.ndarray]:
    """`rows` repeated up to one of a few lengths, and a weight that is 0 for the repeats."""
    count = len(rows)
    power = 2 ** math.ceil(math.log2(max(count, least)))
    length = 3 * power // 4 if power > 4 * least and count <= 3 * power // 4 else power
    rows = rows if count else np.zeros((1, *rows.shape[1:]), int)
    return rows[np.arange(length) % len(rows)], (np.arange(length) < count).astype(float)


def _places(mask: np.ndarray) -> np.ndarray:
    return np.argwhere(mask) if mask.any() else np.zeros((1, 2), int)


def _cut(image: np.ndarray, corners: np.ndarray, side: int) -> np.ndarray:
    """Squares with shape (rows, square, columns), which are zero beyond the image."""
    room = side + max(-int(corners.min()), 0)
    wide = np.pad(image, room)
    return np.stack([wide[i : i + side, j : j + side] for i, j in corners + room], 1)
