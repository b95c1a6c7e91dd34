"""How `prepare` chooses the noise: the terms, their order, and the tests that models share.

A term is added if the evidence for it is clear, and if it is large enough to change an answer. The
order matters, since shading passes for correlation and copies for a lack of noise. Grids are arrays
with one or two axes, and NaN where there is no value.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import ndimage
from scipy.special import chdtrc, pdtrc

from ..inference.settings import one_of

TERMS = "copies", "counts", "overdispersion", "clipping", "mosaic", "background"
TERMS += "outliers", "spread", "correlation"
CLEAR = 0.001  # the p-value below which evidence is clear

_FAULTS = {
    "counts": "The data are counts",
    "overdispersion": "The counts vary more than independent events would",
    "clipping": "The image is clipped",
    "outliers": "The noise has outliers",
    "spread": "The noise is uneven",
    "correlation": "The residuals are not independent noise, but autocorrelated",
}
_LONE, _CALM, _SPILL = 6.0, 3.5, 0.1
_LEAST_FLAT = {1: 9, 2: 5, 3: 3}  # the side of the smallest constant area
_MOST_LAGS = 6

Pilot = TypeVar("Pilot")


class Finding(NamedTuple):
    """`evidence` is a clause for the user. `size` is what the model needs, in the test's form."""

    evidence: str
    size: Any = None


Terms = dict[str, Finding]


def choose(
    noise: str,
    pilot: Callable[[Terms], Pilot],
    tests: Mapping[str, Callable[[Pilot], Finding | None]],
) -> tuple[Terms, Pilot]:
    """Walk the terms once. Each is tested on a cheap `pilot` fit that has those found before it."""
    allowed, terms = tests if one_of("noise", noise, ("auto", "plain")) == "auto" else {}, {}
    fitted = pilot(terms)
    for term in sorted(allowed, key=TERMS.index):
        if found := allowed[term](fitted):
            fitted = pilot(terms := terms | {term: found})
    return terms, fitted


def evidence_of(terms: Terms) -> dict[str, str]:
    return {term: found.evidence for term, found in terms.items()}


def left_out(term: str, evidence: str) -> str:
    """The warning for a term that the data show and the fitted model lacks."""
    return (
        f"{_FAULTS[term]}: {evidence}. The fitted model does not allow for that, so its answers "
        "may be wrong, or too sure."
    )


def robust_sd(values: np.ndarray) -> float:
    """From the median deviation; for counts that are mostly equal, the plain one."""
    return float(1.4826 * np.median(np.abs(values - np.median(values))) or values.std())


def clipping(values: np.ndarray) -> Finding | None:
    """A pile at the least or the greatest value, which the values beside it do not lead up to.

    Its size is the two limits, each infinite if that end is free. Rounded values have ties all
    along, so a pile must be clearly higher than the nearest other values' counts.
    """
    values, limits, told = values[np.isfinite(values)], [-np.inf, np.inf], []
    for end, edge in enumerate((values.min(), values.max())):
        if (count := int(np.sum(values == edge))) < 10:
            continue
        counts = np.unique(values, return_counts=True)[1][:: 1 - 2 * end]
        if len(counts) >= 12 and pdtrc(count - 1, 2 * counts[1:4].max()) < CLEAR:
            limits[end] = edge
            told.append(f"{count} pixels lie at the {('least', 'greatest')[end]} value, {edge:g}")
    return Finding(", and ".join(told), np.array(limits)) if told else None


def mosaic(image: np.ndarray, counted: bool = False) -> Finding | None:
    """Whether the four phases of a 2 × 2 pattern differ in level, as in a raw colour image.

    If it is `counted`, its sources are left out already, and its few counts must not be clipped.
    """
    rows, cols = (n - n % 2 for n in image.shape)
    if min(rows, cols) < 8:
        return None
    phases = np.stack([image[i:rows:2, j:cols:2] for i, j in np.ndindex(2, 2)])
    # Third differences, so that a slope and a curve cancel.
    (a, b, c, d), right, below = phases[:, :-1, :-1], phases[:, :-1, 1:], phases[:, 1:, :-1]
    across = 3 * (b + d - right[0] - right[2]) + right[1] + right[3] - a - c
    down = 3 * (c + d - below[0] - below[1]) + below[2] + below[3] - a - b
    for contrast in across, down, a - b - c + d:
        if len(known := contrast[np.isfinite(contrast)]) < 9 or not (sd := robust_sd(known)):
            continue
        size = abs(np.clip(known, *(np.median(known) + np.array([-3, 3]) * sd)).mean()) / sd
        size = abs(known.mean()) / known.std() if counted else size
        if size > 0.15 and chdtrc(1, size**2 * len(known) / 1.7) < CLEAR / 3:
            gap = np.ptp([np.nanmedian(x) for x in phases if np.isfinite(x).any()])
            return Finding(f"the phases of a 2 × 2 pattern differ by {gap:.3g}")
    return None


def lagged(grid: np.ndarray, offsets: Any) -> tuple[np.ndarray, np.ndarray]:
    """At each offset: the correlation, and the number of pairs."""
    known = np.isfinite(grid)
    x, found = np.where(known, grid - grid[known].mean(), 0), []
    for offset in offsets:
        here, there = (
            tuple(slice(max(side * k, 0), min(side * k, 0) or None) for k in offset)
            for side in (1, -1)
        )
        found.append((np.vdot(x[here], x[there]), np.count_nonzero(known[here] & known[there])))
    products, pairs = np.transpose(found)
    return products / np.maximum(pairs, 1) / max(np.vdot(x, x) / known.sum(), 1e-300), pairs


def correlation(residuals: np.ndarray, least: float) -> Finding | None:
    """Its size is how many times more a wide area's mean varies than under independent noise.

    That is the product over the axes of the correlations' sums, for as long as they stand out.
    """
    if np.isfinite(residuals).sum() < 50:
        return None
    steps = np.eye(residuals.ndim, dtype=int)
    first, pairs = lagged(residuals, steps)
    if chdtrc(len(steps), pairs @ np.maximum(first, 0) ** 2) > 2 * CLEAR:
        return None
    factor = 1.0
    for step, count in zip(steps, pairs, strict=True):
        each = lagged(residuals, np.outer(np.arange(1, _MOST_LAGS + 1), step))[0]
        factor *= 1 + 2 * each @ np.cumprod(each > 1 / math.sqrt(count + 1))
    if factor < least:
        return None
    return Finding(f"neighbouring pixels correlate at {first.max():.2f}", float(factor))


def lone(z: np.ndarray, company: int = 0) -> np.ndarray:
    """Hot and dead pixels: beyond 6 either way, and with at most `company` neighbours like them.

    A neighbour is alike if it lies beyond both 3.5 and a tenth of that pixel.
    """
    found, padded = np.zeros(z.shape, bool), np.pad(z, 1)
    rows, cols = np.nonzero(np.abs(z) > _LONE)
    own = z[rows, cols]
    bar = np.maximum(_CALM, _SPILL * np.abs(own))
    alike = sum(np.sign(own) * padded[rows + i, cols + j] >= bar for i, j in np.ndindex(3, 3))
    found[rows, cols] = alike <= company + 1
    return found


def constant_areas(values: np.ndarray) -> np.ndarray:
    """Those too large to be chance, given how often the other pixels equal their neighbours."""
    least, known = _LEAST_FLAT[values.ndim], np.isfinite(values)

    def flat(side: int) -> np.ndarray:
        side |= 1
        low = ndimage.minimum_filter(
            np.where(known, values, -np.inf), side, mode="constant", cval=-np.inf
        )
        high = ndimage.maximum_filter(np.where(known, values, np.inf), side)
        return np.asarray(ndimage.maximum_filter(low == high, side, mode="constant"), bool)

    found = flat(least)
    if not found.any():
        return found
    counts = np.unique(values[known & ~found], return_counts=True)[1]
    if counts.sum() < 20:  # nothing else varies
        return found
    # Sparse counts hold long runs of zeros. Then zero is also the commonest value beside them.
    commonest = min(counts.max() / counts.sum(), 0.999)
    if commonest > 0.2 or len(counts) < 8:
        commonest = np.unique(values[known], return_counts=True)[1].max() / known.sum()
    pixels = math.log(1e-4 / values.size) / math.log(min(commonest, 0.999))
    side = math.ceil(pixels ** (1 / values.ndim))
    return found if side <= least else flat(side)
