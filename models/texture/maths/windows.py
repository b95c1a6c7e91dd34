"""The sizes of the windows that the tests scan."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ....inference.errors import InputError
from ....inference.settings import whole_number
from .lattice import earlier

Size = tuple[int, ...]
_SMALLEST = {1: 16, 2: 8, 3: 4}
KINDS = {1: "series", 2: "image", 3: "volume"}
ROWS_A_COLUMN = 3  # the fewest pixels that a window's regression needs, for each of its columns


class Window(NamedTuple):
    """A box. A thin one may be tilted: over its length it moves by `rise` along its short axis."""

    strength: Any
    start: Any
    size: Any
    rise: Any = 0

    def mask(self, shape: Size, margin: int = 0) -> np.ndarray:
        places = [x - a for x, a in zip(np.indices(shape, sparse=True), self.start, strict=True)]
        if self.rise:
            short, long = np.argsort(self.size)
            places[short] = places[short] - np.rint(places[long] * self.rise / self.size[long])
        within = [(-margin <= x) & (x < n + margin) for x, n in zip(places, self.size, strict=True)]
        return np.logical_and.reduce(np.broadcast_arrays(*within))


def bounds(mask: np.ndarray) -> np.ndarray:
    """The box around its pixels, of shape (axis, 2): a start and a stop."""
    axes = range(mask.ndim)
    held = (np.flatnonzero(mask.any(tuple(x for x in axes if x != axis))) for axis in axes)
    return np.array([(x[0], x[-1] + 1) for x in held])


def text(size: Any) -> str:
    return "×".join(map(str, size))


def check_shape(shape: Any) -> Size:
    parts = tuple(
        whole_number("Each part of shape", n, 1) for n in np.array(shape, object, ndmin=1)
    )
    if len(parts) not in KINDS:
        raise InputError(f"shape must be a length, or two or three, not {shape!r}.")
    return parts


def check_size(size: Any, shape: Size) -> Size:
    """A number is the side of a square."""
    parts = tuple(whole_number("A size", n, 1) for n in np.array(size, object, ndmin=1))
    parts = parts * len(shape) if len(parts) == 1 else parts
    kind = KINDS[len(shape)]
    if len(parts) != len(shape):
        raise InputError(f"A size of {text(parts)} does not suit the {kind}, of {text(shape)}.")
    if any(side > n for side, n in zip(parts, shape, strict=True)):
        raise InputError(f"A window of {text(parts)} is larger than the {kind}, of {text(shape)}.")
    return parts


def suffices(size: Size, order: int) -> bool:
    """Whether enough pixels have their whole neighbourhood in the window."""
    columns = len(earlier(order, len(size))) + 1
    return math.prod(max(side - 2 * order, 0) for side in size) >= ROWS_A_COLUMN * columns


def check_sizes(sizes: Any, shape: Size, order: int) -> tuple[Size, ...]:
    listed = list(sizes) if np.iterable(sizes) and not isinstance(sizes, str) else [sizes]
    if not listed:
        raise InputError("sizes is empty. Leave it out to search all sizes.")
    checked = tuple(dict.fromkeys(check_size(size, shape) for size in listed))
    for size in checked:
        if not suffices(size, order):
            least = next(n for n in itertools.count(1) if suffices((n,) * len(shape), order))
            raise InputError(
                f"A window of {text(size)} is too small for order {order}, which needs "
                f"{text((least,) * len(shape))}, or as many inner pixels."
            )
    return checked


def usual_sizes(shape: Size, order: int, most: int) -> tuple[Size, ...]:
    """Rectangles whose sides are powers of two, and squares between, of at most `most` pixels.

    Higher orders cost more, and take only the squares. In a volume, only cubes have sides below 8.
    """
    smallest = _SMALLEST[len(shape)]

    def sides(first: int, length: int) -> list[int]:
        doubled = (first << k for k in range(length.bit_length()))
        return [side for side in doubled if side <= 0.75 * length]

    sizes = [*itertools.product(*(sides(smallest, n) or [min(n, smallest)] for n in shape))]
    sizes = [x for x in sizes if len(x) < 3 or min(x) >= min(8, *shape)]
    sizes += [(side,) * len(shape) for side in sides(smallest * 3 // 2, min(shape))]
    sizes = sorted(x for x in sizes if suffices(x, order) and math.prod(x) <= most)
    squares = [x for x in sizes if len(set(x)) == 1]
    return tuple(squares if order > 1 and squares else sizes)
