"""Test, outline the strongest patch, leave it out, and test again."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from ..blobs import Blobs, make_blobs, mostly, outline_length
from ..detection.pilot import Outliner, grown, weight_of
from ..frame import Frame, without
from ..scanning import Tester

MOST_PATCHES = 30
LEVEL, SURE = 0.05, 0.01  # for a patch that was asked for, and for one that was not
_MARGIN = 3  # pixels about a patch that are left out with it
_CELL_GAIN, _MOST_CELLS = 0.25, 12_000  # nats
_BAND = {2: 6, 3: 3}  # cells on each side of the guess
# The nats by which a blob must beat a box: at least; for each side of a cell on its outline; and
# times its pixels, since a small one follows chance more closely.
_LEAST_TOLL, _TOLL, _SMALL_TOLL = 3.0, 0.02, 5000.0
_ROUGH_TOLL = 0.12  # for each side in a photograph, whose own features draw an outline aside


class Found(NamedTuple):
    """A patch's own `data` leave out the others. Its `p_value` holds over the whole image.

    side: of a blob's cells. least, most: the areas of a photograph's rival outlines.
    """

    data: Frame
    p_value: float
    side: int = 1
    least: float = np.nan
    most: float = np.nan


class Findings(NamedTuple):
    """`zones` numbers the pixels that each patch keeps from the others, the `unasked` included."""

    test: xr.Dataset
    patches: list[Found]
    zones: np.ndarray
    unasked: int = 0


def find(data: Frame, tester: Tester) -> Findings:
    design, zones = data.origin.design, np.zeros(data.image.shape, np.int8)
    test, window = tester(data.origin.usable)
    shaped = design.shape == "blob" and data.image.ndim > 1 and not design.sizes
    weighed = data.textured and data.origin.noise == "auto" and data.image.ndim > 1
    if data.blobs is not None:
        return Findings(test, [Found(data, float(test["p_value"]))], zones)
    seed = window.mask(zones.shape)
    every = _in_turn(data, tester, float(test["p_value"]), seed)
    for number, (masks, _) in enumerate(every, 1):
        zones[grown(masks[0], _MARGIN) & (zones == 0)] = number
    patches = []
    for number, (masks, p_value) in enumerate(every[: design.most], 1):
        outliner = _outliner(own := without(data, zones, number))
        masks = outliner.rivals(masks[0]) if every[1:] else masks
        weight = weight_of(outliner.at(masks[0])) if weighed else 1.0
        # Too few nulls can confirm nothing, however clear the patch.
        clear = p_value <= LEVEL or (number == 1 and test["excess"] > 2)
        blobs, side, barred = None, 1, (zones != 0) & (zones != number)
        if shaped and clear:
            blobs, side = _outline(outliner, masks, weight, barred)
        areas = [float(x.sum()) for x in masks] if weighed and masks[1:] else [np.nan]
        own = replace(own, blobs=blobs, weight=np.float64(weight))
        patches.append(Found(own, p_value, side, min(areas), max(areas)))
    return Findings(test, patches, zones, len(every) - len(patches))


def _outliner(data: Frame) -> Outliner:
    return Outliner(data.origin.usable, max(data.origin.design.orders), data.textured)


def _in_turn(
    data: Frame, tester: Tester, p_value: float, seed: np.ndarray
) -> list[tuple[list[np.ndarray], float]]:
    """No patch's p-value is below that of one before it, so they hold all together."""
    asked, taken, rest, found = data.origin.design.patches, np.zeros(seed.shape, bool), data, []
    for _ in range(2 * MOST_PATCHES):
        masks = _outliner(rest).rivals(seed)
        if (k := _continued(data, [x[0][0] for x in found], masks[0] | seed)) is None:
            found.append((masks, p_value))
        else:
            found[k] = [found[k][0][0] | masks[0]], found[k][1]
        taken |= grown(masks[0], _MARGIN)
        level = LEVEL if asked == "all" else 1 if len(found) < int(asked) else SURE
        room = np.sum(data.lattice.modelled & ~taken) >= max(seed.size / 3, 200)
        if p_value > level or not room or len(found) == MOST_PATCHES:
            break
        rest = without(data, -1 * taken, 0)
        test, window = tester(rest.origin.usable)
        p_value, seed = max(p_value, float(test["p_value"])), window.mask(seed.shape) & ~taken
        if p_value > level or not (window.strength > 0 and seed.any()):
            break
    return found


def _continued(data: Frame, earlier: list[np.ndarray], mask: np.ndarray) -> int | None:
    """The patch that this one adjoins, if it is more like that than like the background."""
    near = grown(mask, 2 * _MARGIN)
    for k, other in enumerate(earlier):
        if (near & other).any() and _outliner(data).at(other).ratios[mask].sum() > 0:
            return k
    return None


def _outline(
    outliner: Outliner, rivals: list[np.ndarray], weight: float, barred: np.ndarray
) -> tuple[Blobs | None, int]:
    """None if a box does as well. Cells are just large enough for each to say something."""
    found, axes = outliner.at(mask := rivals[0]), mask.ndim
    side = max(round((_CELL_GAIN / (weight * found.gain)) ** (1 / axes)), 1)
    while side > 1 and mostly(mask, side).sum() < 4**axes:
        side -= 1
    toll = (_TOLL if weight == 1 else _ROUGH_TOLL) * outline_length(mask) / side ** (axes - 1)
    toll = max(_LEAST_TOLL, toll, _SMALL_TOLL / mask.sum())
    # In a photograph a sampled box may shrink to one flat part of the patch.
    shrinks = weight < 1 and np.sum(outliner.box_near(rivals).mask & mask) < mask.sum() / 2
    if weight * outliner.over_a_box(mask, 2 if weight == 1 else 1) <= toll and not shrinks:
        return None, 1
    while True:
        guess = mostly(mask, side)
        guess = guess if guess.any() else mostly(grown(mask, side // 2), side)
        depth = np.where(
            guess, *(np.asarray(ndimage.distance_transform_edt(x)) for x in (guess, ~guess))
        )
        # The guess keeps its heart, so that there always is a patch.
        free = depth <= np.where(guess, min(_BAND[axes], 0.6 * depth[guess].max()), _BAND[axes])
        free &= guess | ~mostly(barred, side)
        if free.sum() <= _MOST_CELLS:
            return make_blobs(guess, free, side, mask.shape), side
        side = math.ceil(1.2 * side)
