"""The exact scan that starts the chains: every cell's evidence, then the peaks among them."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ....inference.errors import InputError
from ....inference.tracing import bound, executable
from ..maths.regions import Regions, sides
from .cells import Cells, make_axes, make_cells, middles, scan_cells
from .conjugate import Sums
from .region_moves import CHOICES, directions

_AT_ONCE, _MOST_ENTRIES = 8192, 2_000_000
_LOOKED_AT, _OVERLAP, _MOST_CLIMBS = 50_000, 0.25, 60

Score = Callable[[np.ndarray], np.ndarray]


def _log_posterior(sums: Sums, prior: Regions, regions: Any) -> Any:
    score = prior.log_weight(regions) + sums.evidence(sums.split(regions))
    return jnp.nan_to_num(score, nan=-jnp.inf, neginf=-jnp.inf)


def scorer(sums: Sums, prior: Regions) -> Score:
    """The conjugate log posterior of regions, up to a constant."""
    batch = min(_AT_ONCE, _MOST_ENTRIES // sums.table.shape[-1])
    example = np.zeros((batch, len(prior.shape), 2), np.int32)
    run = executable(bound(_log_posterior, sums, prior), example)

    def score(regions: np.ndarray) -> np.ndarray:
        flat = regions.reshape(-1, *example.shape[1:]).astype(np.int32)
        parts = np.resize(flat, (-(-len(flat) // batch), *example.shape))
        found = np.concatenate([run(part) for part in parts])
        return found[: len(flat)].reshape(regions.shape[:-2])

    return score


def search(sums: Sums, prior: Regions) -> tuple[Cells, np.ndarray]:
    """The proposal, and the peaks, best first. Empty regions pad those to `CHOICES`."""
    score, sizes = scorer(sums, prior), np.asarray(prior.sizes)
    axes = make_axes(prior.shape, sizes, max(sums.table.shape[-1] / 21, 1) ** 1.5)
    scores = scan_cells(axes, score)
    if not np.isfinite(scores).any():
        raise InputError("No region of those sizes has enough pixels that are not left out.")
    best = np.argpartition(-scores, min(_LOOKED_AT, len(scores) - 1))[:_LOOKED_AT]
    best = best[np.argsort(-scores[best], kind="stable")]
    starts = _apart(middles(axes, best[np.isfinite(scores[best])]), len(sizes) < CHOICES)
    peaks = np.unique(_climbed(starts, score, max(prior.shape)), axis=0)
    peaks = peaks[np.argsort(-score(peaks), kind="stable")]
    padding = [(0, CHOICES - len(peaks)), (0, 0), (0, 0)]
    return make_cells(axes, scores), np.pad(peaks, padding).astype(np.int32)


def overlap(regions: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Intersection over union."""
    ends = np.maximum(regions[..., 0], other[:, 0]), np.minimum(regions[..., 1], other[:, 1])
    shared = np.maximum(ends[1] - ends[0], 0).prod(-1)
    return shared / (sides(regions).prod(-1) + math.prod(sides(other)) - shared)


def _apart(regions: np.ndarray, by_size: bool) -> np.ndarray:
    """The first, and so on among those that are unlike it. Few sizes may be beyond a climb."""
    found = []
    while len(regions) and len(found) < CHOICES:
        found.append(regions[0])
        resized = by_size & (sides(regions) != sides(regions[0])).any(-1)
        regions = regions[resized | (overlap(regions, regions[0]) < _OVERLAP)]
    return np.array(found)


def _climbed(regions: np.ndarray, score: Score, extent: int) -> np.ndarray:
    lengths = np.unique(np.geomspace(1, extent, 12).astype(int))
    steps = np.multiply.outer([0, *lengths, *-lengths], directions(regions.shape[1]))
    for _ in range(_MOST_CLIMBS):
        trials = regions[:, None] + steps.reshape(-1, *regions.shape[1:])
        best = score(trials).argmax(1)
        if not best.any():
            break
        regions = trials[range(len(regions)), best]
    return regions
