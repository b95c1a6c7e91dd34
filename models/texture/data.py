"""The user's arrays, checked, as the model's data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...inference.arrays import no_infinities, numbers, same_shape
from ...inference.errors import InputError
from ...inference.settings import one_of, whole_number
from ..fills import without_fills
from ..noise import constant_areas, evidence_of
from .detection import nulls
from .detection.inspection import correlated_throughout, light_of
from .finding.patches import MOST_PATCHES
from .frame import Design, Frame, Origin, make_frame
from .maths.lattice import earlier
from .maths.windows import KINDS, check_sizes, text, usual_sizes

LEAST_PIXELS, MOST_ORDER = 20, 3
MOST_ENTRIES = 120_000_000  # of the summed-area tables


def prepare(
    image: Any,
    *,
    sizes: Any = None,
    order: int | Sequence[int] = 1,
    background: str = "auto",
    reference: Any = None,
    exclude: Any = None,
    noise: str = "auto",
    fill_values: str = "mask",
    shape: str = "blob",
    patches: int | str = 1,
    volume: bool = False,
) -> Frame:
    """Check a series, an image or a volume, in any units.

    Args:
        image: of shape (index,) or (row, col). NaN, the entries of a masked array, and areas of one
            value are left out.
        sizes: those that the patch may have, as a list of sides or of (rows, cols). It is then a
            rectangle.
        order: the neighbourhood's radius, from 1 to 3. Of several, the test tries each and allows
            for that, and the model takes the largest.
        background: "white" or "textured". "auto" takes it as textured if there are references, or
            if neighbours correlate throughout.
        reference: one clean image of the same material, or a list of them, to calibrate the test.
            Each is cut into as many tiles of the image's shape as fit. With fewer than 19, their
            blocks and the image's own serve instead.
        exclude: non-zero where pixels are left out.
        noise: "auto" takes out any shading, and compares a photograph with its own blocks. "plain"
            takes the values as they are, and a textured background as Gaussian.
        fill_values: whether to "mask" or "keep" undeclared fills, such as -9999 or padding.
        shape: a "blob" has any outline, and is a rectangle only where that fits as well. A
            "rectangle" always is one.
        patches: how many to outline, strongest first; or "all" that the test finds at 5%.
        volume: whether the image has the three axes (z, row, col).

    Example:
        >>> data = prepare(tile, reference=[clean_cloth], order=2)
    """
    one_of("background", background, ("auto", "white", "textured"))
    orders = _orders(order)
    outline = one_of("shape", shape, ("blob", "rectangle"))
    if patches != "all":
        patches = whole_number("patches, unless it is 'all',", patches, 1, MOST_PATCHES)
    values = _plane("The image", image, one_of("volume", volume, (False, True)))
    grid, kind = values.shape, KINDS[values.ndim]
    _check_room(grid, max(orders))
    values, notes = without_fills(values, fill_values)
    hidden = np.zeros(grid, bool)
    if exclude is not None:
        hidden = same_shape("The mask of pixels to exclude", exclude, np.shape(image)) != 0
    usable = np.where(hidden.reshape(grid), np.nan, values)
    no_infinities(f"The {kind}", usable)
    known = usable[np.isfinite(usable)]
    if len(known) > 1 and not np.ptp(known):
        raise InputError(f"The {kind} is constant: every value is {known[0]:g}.")
    flat = constant_areas(usable)
    usable[flat] = np.nan
    observed = np.isfinite(usable)
    if observed.sum() < LEAST_PIXELS or not np.ptp(usable[observed]):
        raise InputError(
            f"Only {observed.sum()} of the {kind}'s {values.size} values are not missing, excluded "
            f"or in a constant area. At least {LEAST_PIXELS} are needed, and they must vary."
        )
    if flat.any():
        notes.append(f"{flat.sum()} values lie in constant areas, and are left out.")

    listed = () if sizes is None else check_sizes(sizes, grid, max(orders))
    references = () if reference is None else _references(reference, observed, fill_values)
    references = tuple(light_of(tile, noise)[1].evened(tile) for tile in references)
    terms, light = light_of(usable, noise)
    if background == "auto":
        background = (
            "textured" if references or correlated_throughout(light.evened(usable)) else "white"
        )
        if background == "textured" and not references:
            notes.append("Neighbours correlate throughout, so the background is taken as textured.")
    design = Design(background, orders, listed, outline, patches)
    origin = Origin(
        values, observed, design, references, (*notes,), light, evidence_of(terms), noise
    )
    if large := [size for size in listed if math.prod(size) > origin.most_pixels]:
        raise InputError(
            f"A window of {text(large[0])} covers more than half of the {kind}. On a textured "
            "background, the patch must be the smaller part."
        )
    if not listed and not usual_sizes(grid, max(orders), origin.most_pixels):
        raise InputError(f"The {kind}, of {text(grid)}, is too small for order {max(orders)}.")
    return make_frame(origin)


def _orders(order: Any) -> tuple[int, ...]:
    orders = sorted({whole_number("order", h, 1) for h in np.array(order, object, ndmin=1)})
    if not orders or orders[-1] > MOST_ORDER:
        raise InputError(f"order must be from 1 to {MOST_ORDER}, or a list of such, not {order!r}.")
    return tuple(orders)


def _plane(name: str, array: Any, volume: bool) -> np.ndarray:
    """A single row or column is a series."""
    values = numbers(name, array)
    if volume and (values.ndim != 3 or min(values.shape) < 4):
        raise InputError(f"{name} has the shape {values.shape}. A volume needs three axes of 4 up.")
    if not volume and (values.ndim not in (1, 2) or not values.size):
        hint = " Choose one channel, or say that it is a volume." * (values.ndim == 3)
        raise InputError(f"{name} must have one or two axes, not the shape {values.shape}.{hint}")
    return values.ravel() if 1 in values.shape else values


def _check_room(shape: tuple[int, ...], order: int) -> None:
    columns = len(earlier(order, len(shape))) + 2
    most = MOST_ENTRIES // (columns * (columns + 1) // 2)
    if math.prod(shape) > most:
        raise InputError(
            f"Order {order} takes at most {most:,} values, and there are {math.prod(shape):,}. "
            f"Crop or bin the image{', or lower the order' * (order > 1)}."
        )


def _references(reference: Any, observed: np.ndarray, fill_values: str) -> tuple[np.ndarray, ...]:
    """Each tile gets the image's mask, so that their windows compare."""
    if isinstance(reference, list | tuple):
        several = not reference or np.ndim(reference[0]) >= observed.ndim
    else:
        several = np.ndim(reference) > observed.ndim and np.shape(reference)[-1] > 4
    found = []
    for index, array in enumerate(reference if several else [reference]):
        name = f"Reference {index + 1}" if several else "The reference"
        values = without_fills(_plane(name, array, observed.ndim == 3), fill_values)[0]
        no_infinities(name, values)
        if values.ndim != observed.ndim or np.less(values.shape, observed.shape).any():
            raise InputError(
                f"{name}, of {text(values.shape)}, does not hold a tile of the image's "
                f"{text(observed.shape)}. Crop the image, or give larger references."
            )
        values[constant_areas(values)] = np.nan
        for tile in nulls.tiles(values, observed.shape):
            tile = np.where(observed, tile, np.nan)
            if np.isfinite(tile).sum() > observed.sum() / 2 and np.nanstd(tile) > 0:
                found.append(tile)
    if not found:
        raise InputError("The references are empty, or mostly missing or constant.")
    return tuple(found)
