"""Test whether there is a patch at all."""

import itertools
import json
import math
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from ...inference.errors import InputError
from ...inference.fitting import check_data
from ...inference.results import Progress, announce
from ...inference.settings import Settings, backend, computing_in, cores, one_of, whole_number
from ...inference.tracing import bound, executable
from .detection import nulls, rivals
from .detection.known import Known
from .detection.rivals import Window
from .detection.statistics import Regression
from .frame import Frame
from .maths.markov import Markov, markov
from .maths.windows import Size, usual_sizes

_COUNTS = (199, 499, 999, 1999, 4999, 9999)
_WORK = 4e9  # windows times their tables times simulations, by default: a few seconds
_NARROW_FROM = 100_000  # pixels
_GLANCED, _SLACK = 5, 1.4  # Gaussian textures; how far an image may exceed them and be like them
_ENTRIES = {"cpu": 500_000}  # of a batch's tables
_ENTRIES_ELSEWHERE, _MOST_KNOWN, _ENOUGH_TILES = 100_000_000, 1024, 19


class Scanner(NamedTuple):
    """All that determines one order's statistic. `field` is the known one, if there is any."""

    test: str
    order: int
    shape: Size
    sizes: tuple[Size, ...]
    field: Markov | None
    dtype: str


def scan(
    data: Frame,
    *,
    phi: Any = None,
    symmetric: bool = True,
    simulations: int | None = None,
    seed: int = 0,
    dtype: Any = "float64",
    progress: bool = False,
) -> xr.Dataset:
    """Scan windows of several sizes over all positions, and calibrate the strongest by simulation.

    Args:
        data: from `prepare` or `simulate`, which choose the sizes, orders and background.
        phi: the patch's Markov field, as in `simulate`, if it is known: the paper's test U.
            Otherwise it is the paper's T, or on a textured background a likelihood ratio.
        symmetric: whether T regresses on sums of opposite neighbours, or as in the paper on each.
        simulations: of images without a patch: by default 9,999, down to 199 for a large image.
            Reference images take their place, and so do the blocks of a photograph.

    Returns:
        `p_value`; the strongest window's `start` and `stop` by `axis`, and its `statistic`; and by
        `order`, `p_by_order` with the image's `score` and the `null` scores that gave it.

    Example:
        >>> float(scan(prepare(image))["p_value"])
    """
    settings = Settings(seed=seed, dtype=dtype, progress=progress)
    found = tested(
        check_data(data, Frame, "texture", "scan"), phi, symmetric, simulations, settings
    )
    announce(found)
    return found


def tested(
    data: Frame, phi: Any, symmetric: bool, simulations: int | None, settings: Settings
) -> xr.Dataset:
    origin, values = data.origin, data.origin.usable
    scanners = _scanners(data, phi, one_of("symmetric", symmetric, (True, False)), settings.dtype)
    # The paper's shares of the level, 6 / (π h)², add up to one over all orders.
    factors = [(np.pi * x.order) ** 2 / 6 if len(scanners) > 1 else 1.0 for x in scanners]
    if origin.references and simulations is not None:
        raise InputError("The reference images take the place of simulations: give only one.")
    count = len(origin.references) or _simulations(simulations, scanners, max(factors))
    rng = np.random.default_rng([settings.seed, 2])
    standard = nulls.standardized if data.textured else partial(nulls.normal_scores, rng=rng)
    image, tiles = standard(values), [*map(standard, origin.references)]
    found = None
    if data.textured and origin.noise == "auto" and len(tiles) < _ENOUGH_TILES:
        found = _by_blocks(scanners, image, tiles, rng)
    calibration = "references" if tiles else "gaussian" if data.textured else "shuffles"
    if found:
        calibration, count = "blocks", min(len(x.scores) for x in found) - 1
    else:
        found = [_by_nulls(x, image, tiles, count, settings, rng) for x in scanners]

    scores, by_order = np.array([x.scores[: count + 1] for x in found]), [x.p_value for x in found]
    best = int(np.argmin(np.multiply(by_order, factors)))
    window = found[best].window()
    variables: dict[str, Any] = {
        "p_value": min(by_order[best] * factors[best], 1.0),
        "statistic": window.strength,
    }
    variables |= {"excess": found[best].excess, "strongest_order": scanners[best].order}
    variables |= {"start": ("axis", window.start), "stop": ("axis", window.start + window.size)}
    variables |= {"p_by_order": ("order", by_order), "score": ("order", scores[:, 0])}
    variables["null"] = ("order", "simulation"), scores[:, 1:]
    attributes = {"test": scanners[0].test, "calibration": calibration, "simulations": count}
    attributes["warnings"] = json.dumps(_caveats(calibration, count, min(factors), origin.noise))
    coords = {"order": [x.order for x in scanners], "axis": list(origin.dims)}
    return xr.Dataset(variables, coords, attributes)


class _Outcome(NamedTuple):
    """One order's test. `scores` are the image's and then its nulls'; `window` finds the best."""

    p_value: float
    scores: np.ndarray
    excess: float
    window: Callable[[], Window]


def _by_nulls(
    scanner: Scanner, image: np.ndarray, tiles: list[Any], count: int, settings: Settings, rng: Any
) -> _Outcome:
    if tiles:
        null = _maxima(scanner, iter(tiles), count, settings.progress)
    elif scanner.test == "contrast":
        null = _maxima(scanner, nulls.gaussian_textures(image, rng), count, settings.progress)
    else:
        mask = np.packbits(np.isfinite(image)).tobytes()
        null = _shuffled(scanner, mask, count, settings.seed, settings.progress)
    own = _maxima(scanner, iter([image]), 1, False, _batch(scanner, count))[0]
    # Sizes are put on one scale. Pooling the image with the nulls keeps the p-value exact.
    pooled = np.vstack([own, null])
    scores = _standard(pooled, pooled).max(1)
    kind = int(_standard(own, null).argmax() if count > 4 else own.argmax())
    excess = own[kind] / max(null[:, kind].max(), 1e-9)

    def window() -> Window:
        return _strongest(scanner, image, kind)._replace(strength=own[kind])

    return _Outcome(float(np.mean(scores >= scores[0])), scores, excess, window)


def _by_blocks(
    scanners: list[Scanner], image: np.ndarray, tiles: list[Any], rng: Any
) -> list[_Outcome] | None:
    """None for a texture like a Gaussian one, as judged by the third strongest windows."""
    found = []
    for scanner in scanners:
        best = partial(_strongest, scanner, kind=-1)
        windows = rivals.peeled(image, best, rivals.COUNT)
        own = sorted((x.strength for x in windows), reverse=True)
        if not (found or tiles):
            drawn = itertools.islice(nulls.gaussian_textures(image, rng), _GLANCED)
            usual = [rivals.peeled(x, best, len(own[:3]))[-1].strength for x in drawn]
            if len(own) > 1 and own[:3][-1] <= _SLACK * np.median(usual):
                return None
        each = max(2 * rivals.COUNT // (len(tiles) + 1), 3)
        others = [[x.strength for x in rivals.peeled(tile, best, each)] for tile in tiles]
        scores = np.array([own[0], *own[1:], *itertools.chain(*others)])
        excess, first = (
            own[0] / scores[1:].max(initial=1e-9),
            max(windows, key=lambda x: x.strength),
        )
        found.append(_Outcome(rivals.p_value(own, others), scores, excess, lambda x=first: x))
    return found


def _standard(maxima: np.ndarray, like: np.ndarray) -> np.ndarray:
    return (maxima - like.mean(0)) / np.maximum(like.std(0), 1e-9)


def _caveats(calibration: str, count: int, factor: float, noise: str) -> list[str]:
    if calibration == "gaussian" and noise == "plain":
        return [
            "The p-value assumes a Gaussian texture. Photographs rarely are one, and then a clean "
            "image gets a small p-value too. With noise='auto' it is compared with its own blocks."
        ]
    if calibration == "blocks" or factor / (count + 1) <= 1 / (_ENOUGH_TILES + 1):
        return []
    return [
        f"With {count} {'reference tile' if calibration == 'references' else 'simulation'}"
        f"{'s' * (count > 1)}, the p-value cannot fall below {min(factor / (count + 1), 1):.2g}. "
        f"It takes {math.ceil((_ENOUGH_TILES + 1) * factor) - 1} to reach 0.05."
        + " Give more clean images, or test a smaller crop."
        * (calibration == "references")
    ]


def _scanners(data: Frame, phi: Any, symmetric: bool, dtype: str) -> list[Scanner]:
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
    return [
        Scanner(test, h, shape, own, field, dtype) for h, own in zip(orders, sizes, strict=True)
    ]


def _simulations(asked: int | None, scanners: list[Scanner], factor: float) -> int:
    if asked is not None:
        return whole_number("simulations", asked, 1, 1_000_000)
    work = sum(len(x.sizes) * _entries(x) for x in scanners)
    enough = [count for count in _COUNTS if factor / (count + 1) < 0.035]
    return max(count for count in enough if count == enough[0] or count * work <= _WORK)


def _entries(scanner: Scanner) -> int:
    """The numbers that one image's tables hold, or for a known field, that its rims touch."""
    if scanner.field:
        return (
            math.prod(scanner.shape) * 8 * max(map(sum, scanner.sizes)) ** (len(scanner.shape) - 1)
        )
    columns = Regression(scanner.test, scanner.order, scanner.shape, scanner.sizes).columns
    return math.prod(scanner.shape) * (columns * (columns + 1) // 2 + 1)


def _batch(scanner: Scanner, count: int) -> int:
    room = _ENTRIES.get(backend(), _ENTRIES_ELSEWHERE)
    return int(np.clip(room // _entries(scanner), 1, min(count, 256)))


@lru_cache(8)
def _statistic(scanner: Scanner) -> tuple[Any, Any]:
    """The statistic, and the arrays that its methods take."""
    if scanner.field:
        known = Known(scanner.order, scanner.shape, scanner.sizes)
        return known, known.forms(scanner.field)
    regression = Regression(scanner.test, scanner.order, scanner.shape, scanner.sizes)
    return regression, regression.tiles()


def _maxima(
    scanner: Scanner, images: Iterator[np.ndarray], count: int, progress: bool, batch: int = 0
) -> np.ndarray:
    """Of shape (image, size). Batches run under `vmap`, and on a CPU in threads too."""
    (statistic, operands), batch = _statistic(scanner), batch or _batch(scanner, count)

    def run(part: list[np.ndarray]) -> np.ndarray:
        with computing_in(scanner.dtype):
            full = np.array(part + part[:1] * (batch - len(part)), scanner.dtype)
            program = bound(_each_maxima, statistic, operands)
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


def _each_maxima(statistic: Any, operands: Any, images: Any) -> Any:
    return jax.vmap(statistic.maxima, (0, None))(images, operands)


@lru_cache(16)
def _shuffled(scanner: Scanner, mask: bytes, count: int, seed: int, progress: bool) -> np.ndarray:
    """White noise has one null for all images with this mask, so later scans reuse it."""
    observed = np.unpackbits(np.frombuffer(mask, np.uint8), count=math.prod(scanner.shape))
    images = nulls.shuffles(observed.reshape(scanner.shape) > 0, np.random.default_rng([seed, 3]))
    return _maxima(scanner, images, count, progress)


def _strongest(scanner: Scanner, image: np.ndarray, kind: int) -> Window:
    statistic, operands = _statistic(scanner)
    inputs = image.astype(scanner.dtype), operands, np.int32(kind)
    with computing_in(scanner.dtype):
        run = executable(bound(type(statistic).strongest, statistic), *inputs)
        strength, start, kind = jax.device_get(run(*inputs))
    return Window(float(strength), start.astype(int), scanner.sizes[kind])
