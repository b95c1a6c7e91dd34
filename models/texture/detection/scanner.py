"""Choose the statistics of a test, and run them on many images."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....inference.errors import InputError
from ....inference.results import Progress
from ....inference.settings import backend, computing_in, cores
from ....inference.tracing import bound, executable
from ..frame import Frame
from ..maths.markov import Markov, markov
from ..maths.windows import Size, Window, usual_sizes
from .known import Known
from .lines import Lines
from .statistics import Regression

_NARROW_FROM = 100_000  # pixels
_ENTRIES = {"cpu": 2_000_000}  # of a batch's tables and windows
_ENTRIES_ELSEWHERE, _MOST_KNOWN = 100_000_000, 1024
_CELLS_FROM = {1: (2**10, 2**12), 2: (65**2, 200**2), 3: (0, 100**3)}  # pixels, for sides 2 and 4


class Scanner(NamedTuple):
    """All that determines one order's statistics. `field` is the known one, if there is any.

    cell: as in `Regression`. lines: the sides of the cells of thin windows.
    """

    test: str
    order: int
    shape: Size
    sizes: tuple[Size, ...]
    field: Markov | None
    dtype: str
    cell: int | None
    lines: tuple[int, ...]

    @property
    def work(self) -> int:
        return sum(x.work for x in _statistics(self)[0])


def scanners_for(data: Frame, phi: Any, symmetric: bool, dtype: str) -> list[Scanner]:
    design, shape = data.origin.design, data.image.shape
    orders, field, most = design.orders, None, data.origin.most_pixels
    test = "contrast" if data.textured else "symmetric" if symmetric else "fisher"
    if phi is not None:
        if data.textured:
            raise InputError("The test with a known phi needs a white background.")
        field = markov(phi, len(shape))
        if not field.phi.any():
            raise InputError("With a phi of zero the patch is white noise, which no test can find.")
        test, orders, most = "known", (field.order,), min(most, _MOST_KNOWN)
    elif not data.textured and data.image.size >= _NARROW_FROM:
        dtype = "float32"  # normal scores are bounded, so four digits remain, in half the time
    sizes = [design.sizes or usual_sizes(shape, order, most) for order in orders]
    if not all(sizes):
        raise InputError("The image is too small for a phi of so many neighbours.")
    side = 2 ** sum(math.prod(shape) >= least for least in _CELLS_FROM[len(shape)])
    cell = None if design.sizes or field else side
    thin = tuple(x for x in (1, 2, 4) if side / 2 <= x <= max(shape) / 16 and 2 * x < min(shape))
    thin = thin if cell and len(shape) == 2 else ()
    return [
        Scanner(test, h, shape, own, field, dtype, cell, thin * (h == orders[0]))
        for h, own in zip(orders, sizes, strict=True)
    ]


@lru_cache(8)
def _statistics(scanner: Scanner) -> tuple[tuple[Any, ...], list[Any]]:
    """The statistics, and the arrays that their methods take."""
    test, order, shape, sizes, field, _, cell, lines = scanner
    if field:
        return (known := Known(order, shape, sizes),), [known.forms(field)]
    boxes = Regression(test, order, shape, sizes, cell)
    if not lines:
        return (boxes,), [boxes.runs()]
    return (boxes, Lines(test == "contrast", shape, lines)), [boxes.runs(), None]


def maxima(scanner: Scanner, images: Iterator[np.ndarray], count: int, progress: bool) -> Any:
    """Of shape (image, kind of window). Batches run under `vmap`, and on a CPU in threads too."""
    room = _ENTRIES.get(backend(), _ENTRIES_ELSEWHERE)
    batch = int(np.clip(room // scanner.work, 1, min(count, 256)))

    def run(part: list[np.ndarray]) -> np.ndarray:
        with computing_in(scanner.dtype):
            full = np.array(part + part[:1] * (batch - len(part)), scanner.dtype)
            program = bound(_each_maxima, *_statistics(scanner))
            found = executable(program, full, one_thread=True, thorough=full.size > 1e5)(full)
            bar.advance(len(part))
            return np.asarray(found, float)[: len(part)]

    workers, pending, found = cores(), deque(), []
    bar = Progress("scanning", count, progress, "images")
    with bar, ThreadPoolExecutor(workers) as pool:
        for done in range(0, count, batch):
            pending.append(pool.submit(run, [*itertools.islice(images, min(batch, count - done))]))
            if len(pending) > workers:
                found.append(pending.popleft().result())
        return np.concatenate([*found, *(future.result() for future in pending)])


def _each_maxima(statistics: Any, operands: Any, images: Any) -> Any:
    pairs = zip(statistics, operands, strict=True)
    return jnp.hstack([jax.vmap(x.maxima, (0, None))(images, own) for x, own in pairs])


def strongest(scanner: Scanner, image: np.ndarray) -> list[Window]:
    """Of each kind."""
    image = image.astype(scanner.dtype)
    with computing_in(scanner.dtype):
        program = bound(_each_strongest, *_statistics(scanner))
        found = jax.device_get(
            executable(program, image, one_thread=True, thorough=image.size > 1e5)(image)
        )
    return [Window(float(x[0]), *x[1:]) for each in found for x in zip(*each, strict=True)]


def _each_strongest(statistics: Any, operands: Any, image: Any) -> list[Window]:
    return [x.strongest(image, own) for x, own in zip(statistics, operands, strict=True)]
