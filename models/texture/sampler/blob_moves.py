"""The sweep for a patch of any shape: Gibbs draws of its labels take the rectangle's place."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from ....inference.kernels import State
from ..blobs import CORE, Blobs, extended
from .conjugate import CellSums
from .patch_moves import REGION, Textures
from .recognition import Reading

AREA, LABELS, INSIDE = "area", "labels", "inside"
_SWEEPS = 8  # of the labels, for each move of the textures


class Extents(NamedTuple):
    """By cell, and then for the fixed ones: its pixels, and the box around them."""

    areas: Any
    boxes: Any


def extents_of(blobs: Blobs) -> Extents:
    count = len(extended(blobs.guess))
    cells = np.asarray(blobs.cells) % count
    nothing = [slice(max(blobs.shape), 0)] * cells.ndim
    boxes = [
        [(x.start, x.stop) for x in box or nothing]
        for box in ndimage.find_objects(cells + 1, count)
    ]
    return Extents(
        np.bincount(cells.ravel(), minlength=count).astype(np.int32), np.array(boxes, np.int32)
    )


class Blob(Textures):
    def __init__(self, reading: Reading, sums: CellSums, extents: Extents) -> None:
        super().__init__(reading, sums)
        self._blobs: Any = reading.scene.regions
        self._extents = extents

    def _pixels(self, region: Any) -> Any:
        return self._blobs.mask(region)

    def start(self, key: Any, position: Any) -> State:
        """Each chain's outline has grown or shrunk by its own amount."""
        (first, second), blobs = jax.random.split(key), self._blobs
        spins = blobs.swept(first, blobs.guess, 0.5 * jax.random.normal(second), _SWEEPS)
        return State(position, self._held(spins))

    def _move(self, key: Any, state: State) -> tuple[State, Any]:
        blobs, terms, old = self._blobs, self._terms(state), state.held.region
        if self._reading.normal:
            table = self._sums.table
            field = self._sums.likelihood((table, -table), terms[1:])
        else:
            count, image = len(extended(old)), self._reading.scene.image
            ratios = self._mixture(terms).ratios(image)
            field = jax.ops.segment_sum(ratios.ravel(), blobs.cells.ravel() % count, count)
        new = blobs.swept(key, old, field := field[: len(old)], _SWEEPS)
        change = field @ (new - old) / 2 + blobs.log_weight(new) - blobs.log_weight(old)
        moved, stretch = self._rescored(state, self._held(new))
        return moved, change + stretch

    def report(self, state: State) -> dict[str, Any]:
        spins, (areas, boxes) = state.held.region, self._extents
        inside = extended(self._blobs.tidied(spins)) > 0
        starts = jnp.where(inside[:, None], boxes[..., 0], boxes.max()).min(0)
        region = jnp.stack([starts, (inside[:, None] * boxes[..., 1]).max(0)], -1)
        found = {REGION: region, AREA: jnp.sum(inside * areas), INSIDE: inside}
        return super().report(state) | found | {LABELS: jnp.packbits(spins > 0)}


def masks_of(labels: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """From packed labels with any leading shape."""
    bits = np.unpackbits(labels.astype(np.uint8), -1).view(bool)
    return np.where(cells < 0, cells == CORE, bits[..., np.maximum(cells, 0)])
