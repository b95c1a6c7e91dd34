"""Test whether there is a patch at all."""

import itertools
import json
import math
from collections.abc import Iterator
from functools import lru_cache, partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...inference.errors import InputError
from ...inference.fitting import check_data
from ...inference.results import announce
from ...inference.settings import Settings, one_of, whole_number
from .detection import nulls, rivals
from .detection.scanner import Scanner, maxima, scanners_for, strongest
from .frame import Frame
from .maths.windows import Window, bounds

_COUNTS = (99, 199, 499, 999, 1999, 4999, 9999)
_WORK = 3e9  # the numbers that all simulations' tables and windows hold, by default: a few seconds
_GLANCED, _SLACK = 5, 1.1  # Gaussian textures; how far an image may exceed them and be like them
_PIXELS_A_PATCH = 2500
_ENOUGH_TILES = 19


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
        simulations: of images without a patch: by default 9,999, down to 99 for a large image.
            Reference images take their place, and so do the blocks of a photograph.

    Returns:
        `p_value`; the strongest window's `start` and `stop` by `axis`, and its `statistic`; and by
        `order`, `p_by_order` with the image's `score` and the `null` scores that gave it.

    Example:
        >>> float(scan(prepare(image))["p_value"])
    """
    settings = Settings(seed=seed, dtype=dtype, progress=progress)
    data = check_data(data, Frame, "texture", "scan")
    announce(found := Tester(data, phi, symmetric, simulations, settings)(data.origin.usable)[0])
    return found


class _Outcome(NamedTuple):
    """One order's test. `scores` are the image's and then its nulls'."""

    p_value: float
    scores: np.ndarray
    excess: float
    window: Window


class Tester:
    """Tests the image, and then what is left of it without some patches, against the same nulls."""

    def __init__(
        self, data: Frame, phi: Any, symmetric: bool, simulations: int | None, settings: Settings
    ) -> None:
        self._origin, self._settings, origin = data.origin, settings, data.origin
        symmetric = one_of("symmetric", symmetric, (True, False))
        self._scanners = scanners = scanners_for(data, phi, symmetric, settings.dtype)
        # The paper's shares of the level, 6 / (π h)², add up to one over all orders.
        self._factors = [(np.pi * x.order) ** 2 / 6 if scanners[1:] else 1.0 for x in scanners]
        if origin.references and simulations is not None:
            raise InputError("The reference images take the place of simulations: give only one.")
        count = len(origin.references) or _simulations(simulations, scanners, max(self._factors))
        self._rng = rng = np.random.default_rng([settings.seed, 2])
        self._even = nulls.standardized if data.textured else partial(nulls.normal_scores, rng=rng)
        self._tiles = tiles = [*map(self._even, origin.references)]
        self._calibration = "references" if tiles else "gaussian" if data.textured else "shuffles"
        image = self._even(origin.usable) if data.textured else origin.usable
        few = data.textured and origin.noise == "auto" and len(tiles) < _ENOUGH_TILES
        if few and (tiles or not _like_gaussian(scanners[0], image, rng)):
            self._calibration = "blocks"
        self._nulls = [self._null(x, image, count) for x in scanners]

    def _null(self, scanner: Scanner, image: np.ndarray, count: int) -> Any:
        settings, tiles = self._settings, self._tiles
        if self._calibration == "blocks":
            each = max(2 * rivals.COUNT // (len(tiles) + 1), 3)
            return [[x.strength for x in _ranked(scanner, tile, each)] for tile in tiles]
        if self._calibration == "shuffles":
            mask = np.packbits(np.isfinite(image)).tobytes()
            return _shuffled(scanner, mask, count, settings.seed, settings.progress)
        images = iter(tiles) if tiles else nulls.gaussian_textures(image, self._rng)
        return maxima(scanner, images, count, settings.progress)

    def __call__(self, values: np.ndarray) -> tuple[xr.Dataset, Window]:
        """What `scan` returns, and the strongest window."""
        if (
            self._calibration == "shuffles"
        ):  # the rim of a hole that the nulls lack would score high
            kept, gone = np.isfinite(values), np.isnan(values) & np.isfinite(self._origin.usable)
            values = values.copy()
            values[gone] = self._rng.choice(values[kept], gone.sum())
        image, scanners, factors = self._even(values), self._scanners, self._factors
        by_nulls = partial(_by_nulls, rough=self._calibration == "references")
        judge = _by_blocks if self._calibration == "blocks" else by_nulls
        found = [judge(x, image, null) for x, null in zip(scanners, self._nulls, strict=True)]
        count, by_order = min(len(x.scores) for x in found) - 1, [x.p_value for x in found]
        scores = np.array([x.scores[: count + 1] for x in found])
        best = int(np.argmin(np.multiply(by_order, factors)))
        window = found[best].window
        start, stop = bounds(window.mask(image.shape)).T
        variables: dict[str, Any] = {
            "p_value": min(by_order[best] * factors[best], 1.0),
            "statistic": window.strength,
        }
        variables |= {"excess": found[best].excess, "strongest_order": scanners[best].order}
        variables |= {"start": ("axis", start), "stop": ("axis", stop)}
        variables |= {"p_by_order": ("order", by_order), "score": ("order", scores[:, 0])}
        variables["null"] = ("order", "simulation"), scores[:, 1:]
        calibration, origin = self._calibration, self._origin
        attributes = {"test": scanners[0].test, "calibration": calibration, "simulations": count}
        attributes["warnings"] = json.dumps(
            _caveats(calibration, count, min(factors), origin.noise)
        )
        coords = {"order": [x.order for x in scanners], "axis": list(origin.dims)}
        return xr.Dataset(variables, coords, attributes), window


def _by_nulls(scanner: Scanner, image: np.ndarray, null: np.ndarray, rough: bool) -> _Outcome:
    windows = strongest(scanner, image)
    own = np.array([x.strength for x in windows])
    # Sizes are put on one scale. Pooling the image with the nulls keeps the p-value exact.
    pooled = np.vstack([own, null])
    scores = _standard(pooled, pooled, rough).max(1)
    kind = int(_standard(own, null, rough).argmax() if len(null) > 4 else own.argmax())
    excess = own[kind] / max(null[:, kind].max(), 1e-9)
    return _Outcome(float(np.mean(scores >= scores[0])), scores, excess, windows[kind])


def _by_blocks(scanner: Scanner, image: np.ndarray, others: list[list[float]]) -> _Outcome:
    windows = _ranked(scanner, image, rivals.COUNT)
    scores = np.array([*(own := [x.strength for x in windows]), *itertools.chain(*others)])
    excess = own[0] / scores[1:].max(initial=1e-9)
    return _Outcome(rivals.p_value(own, others), scores, excess, windows[0])


def _best(scanner: Scanner, image: np.ndarray) -> Window:
    return max(strongest(scanner, image), key=attrgetter("strength"))


def _peeled(scanner: Scanner, image: np.ndarray, count: int) -> Iterator[Window]:
    return itertools.islice(rivals.peeled(image, partial(_best, scanner), scanner.order), count)


def _ranked(scanner: Scanner, image: np.ndarray, count: int) -> list[Window]:
    return sorted(_peeled(scanner, image, count), key=attrgetter("strength"), reverse=True)


def _like_gaussian(scanner: Scanner, image: np.ndarray, rng: Any) -> bool:
    """Whether, once a few windows are gone, the best is no stronger than a Gaussian texture's."""
    drawn = itertools.islice(nulls.gaussian_textures(image, rng), _GLANCED)
    usual = _SLACK * np.median([_best(scanner, x).strength for x in drawn])
    few = int(np.clip(image.size // _PIXELS_A_PATCH, 3, rivals.COUNT))
    return any(x.strength <= usual for x in _peeled(scanner, image, few))


def _standard(maxima: np.ndarray, like: np.ndarray, rough: bool) -> np.ndarray:
    """Photographs are `rough`: too few, with too heavy tails, to tell each size's deviation."""
    spread = np.sqrt(like.mean(0)) if rough else like.std(0)
    return (maxima - like.mean(0)) / np.maximum(spread, 1e-9)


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


def _simulations(asked: int | None, scanners: list[Scanner], factor: float) -> int:
    if asked is not None:
        return whole_number("simulations", asked, 1, 1_000_000)
    work = sum(x.work for x in scanners)
    enough = [count for count in _COUNTS if factor / (count + 1) < 0.035]
    return max(count for count in enough if count == enough[0] or count * work <= _WORK)


@lru_cache(16)
def _shuffled(scanner: Scanner, mask: bytes, count: int, seed: int, progress: bool) -> np.ndarray:
    """White noise has one null for all images with this mask, so later scans reuse it."""
    observed = np.unpackbits(np.frombuffer(mask, np.uint8), count=math.prod(scanner.shape))
    images = nulls.shuffles(observed.reshape(scanner.shape) > 0, np.random.default_rng([seed, 3]))
    return maxima(scanner, images, count, progress)
