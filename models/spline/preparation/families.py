"""Choose the response's family: two values, low counts, or measurements with wild points."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special, stats

from ....inference.arrays import scattered
from ....inference.errors import InputError
from ...noise import CLEAR, Finding, Terms
from ..additive.smoothing import Smoothed, grown, smoothed
from ..additive.terms import Sum
from ..maths.links import LINKS
from .axis import rows

FAMILIES = ("gaussian", "poisson", "negative-binomial", "binomial", "student")
COUNTED = ("poisson", "negative-binomial", "binomial")
_LOW = 10  # what a tenth of the counts must be below
_MOST_JUDGED = 5000  # points
_BETTER = 3.0  # nats, by which rounded measurements must fit better than counts
_OVERDISPERSED = 0.05  # a p-value. The dispersion is sampled, so a needless one costs little.
_WILD, _CALM, _LEAST_POINTS, _LEAST_EXCESS = 4.0, 3.0, 15, 0.15


class Response(NamedTuple):
    """`counts` is y, or for two values whether it is the greater. `size` is trials or exposure.

    working: for counts, values on the link's scale and their weights, for least squares.
    curve: the rough fit from which those are taken.
    """

    family: str
    counts: np.ndarray
    size: np.ndarray
    terms: Terms
    working: tuple[np.ndarray, np.ndarray] | None = None
    curve: Any = None


def response(
    basis: Sum,
    y: np.ndarray,
    used: np.ndarray,
    family: str,
    sizes: dict[str, np.ndarray],
    choosing: bool,
) -> Response:
    """`family` may be "auto", and is then "gaussian" unless `sizes` or `choosing` find counts."""
    size = next(iter(sizes.values()), np.ones(len(y)))
    low, high, asked = y.min(), y.max(), family != "auto"
    two = not sizes and low < high and bool(((y == low) | (y == high)).all())
    if not asked and ("trials" in sizes or (two and choosing)):
        family = "binomial"
    count = (y == high) * 1.0 if two and family == "binomial" else y
    whole = bool(((count >= 0) & (count % 1 == 0)).all())
    if family == "auto" and (sizes or (choosing and whole and np.quantile(y, 0.1) < _LOW)):
        family = "poisson"
    if family not in COUNTED:
        return Response(family.replace("auto", "gaussian"), y, size, {})
    _check(family, count, size, "trials" in sizes, used)
    some, link = scattered(len(y), _MOST_JUDGED), "logit" if family == "binomial" else "log"
    judged = basis.some(some), count[some], size[some]
    fit = _counted(link, *judged)
    curve = fit.curve if len(fit.curve) == len(y) else fit.elsewhere(basis.places)
    fit = fit._replace(curve=LINKS[link].inverse(fit.curve, np))
    if not (asked or sizes or two) and _are_measurements(*judged[:2], fit):
        return Response("gaussian", y, size, {})
    told = (
        f"y is {low:g} or {high:g}" if count is not y else f"y is whole, from {low:g} to {high:g}"
    )
    terms = {"counts": Finding(told)} | _overdispersion(link, *judged[1:], fit)
    if not asked and family == "poisson" and "overdispersion" in terms:
        family = "negative-binomial"
    return Response(family, count, size, terms, _working(link, curve, count, size), curve)


def steadied(found: Response) -> np.ndarray:
    """The rates, on a scale where their variance is about one over their size."""
    if found.family == "binomial":
        return 2 * np.arcsin(np.sqrt((found.counts + 3 / 8) / (found.size + 3 / 4)))
    return 2 * np.sqrt((found.counts + 3 / 8) / found.size)


def _check(
    family: str, count: np.ndarray, size: np.ndarray, has_trials: bool, used: np.ndarray
) -> None:
    if (wrong := (count < 0) | (count % 1 != 0)).any():
        raise InputError(
            f"The {family} family needs whole counts from 0 up, but {rows(used[wrong])} another "
            "value. For rates, give the counts with their trials or exposure."
        )
    if family == "binomial" and (wrong := (count > size) | (size % 1 != 0)).any():
        raise InputError(
            f"y cannot exceed its trials, which must be whole, but {rows(used[wrong])} such a pair."
            if has_trials
            else "The binomial family needs a y of two values, or the number of trials."
        )
    if not count.any():
        raise InputError("Every count is zero, so there is no curve to fit.")


def _variance(link: str, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
    return size * LINKS[link].slope(mean)


def _working(
    link: str, curve: np.ndarray, count: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    weight = _variance(link, mean := LINKS[link].inverse(curve, np), size)
    weight = np.maximum(weight, 1e-3 * weight.mean())
    return curve + (count - size * mean) / weight, weight


def _counted(link: str, basis: Sum, count: np.ndarray, size: np.ndarray) -> Smoothed:
    """By reweighted least squares with a free dispersion, which the curve then does not absorb."""
    fit = grown(basis, LINKS[link].working(count, size), np.ones(len(count)))
    for step in range(6):
        curve = fit.curve
        fit = (smoothed if step % 3 != 1 else grown)(fit.basis, *_working(link, curve, count, size))
        fit = fit._replace(curve=curve + np.clip(fit.curve - curve, -2, 2))
    return fit


def _overdispersion(link: str, count: np.ndarray, size: np.ndarray, fit: Smoothed) -> Terms:
    """By the score test, with the squares that the curve has taken put back."""
    variance, left = _variance(link, fit.curve, size), max(1 - fit.freedom / len(count), 0.1)
    misses = count - size * fit.curve
    own, pairs = (
        (count, 1.0) if link == "log" else (variance + (1 - 2 * fit.curve) * misses, 1 - 1 / size)
    )
    excess = np.sum((misses**2 / left - own) * (pairs > 0))
    if excess <= -special.ndtri(_OVERDISPERSED) * np.sqrt(2 * np.sum(pairs * variance**2) / left):
        return {}
    return {"overdispersion": Finding(f"they vary {1 + excess / variance.sum():.2g} times as much")}


def _are_measurements(basis: Sum, y: np.ndarray, counted: Smoothed) -> bool:
    """Whether rounded values with one noise explain y clearly better than counts do."""
    fit, mean = grown(basis, y, np.ones(len(y))), counted.curve
    sd = np.sqrt(max(fit.dispersion - 1 / 12, 0.01))
    away = np.abs(y - fit.curve)
    rounded = special.ndtr((0.5 - away) / sd) - special.ndtr((-0.5 - away) / sd)
    each = [stats.nbinom.logpmf(y, r, r / (r + mean)).sum() for r in np.geomspace(0.05, 1e5, 30)]
    gain = np.log(rounded + 1e-12).sum() - max(each) - fit.freedom + counted.freedom
    return bool(gain > _BETTER)


def spikes(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of points in order: how far each lies from the median about it, in the noise there."""
    if len(y) < _LEAST_POINTS:
        return np.zeros(len(y))
    beside = ndimage.median_filter(y, footprint=[1, 1, 1, 0, 1, 1, 1], mode="mirror")
    beside -= ndimage.median_filter(-y, footprint=[1, 1, 1, 0, 1, 1, 1], mode="mirror")
    return standardised((y - beside / 2) * np.sqrt(weights))


def standardised(misses: np.ndarray) -> np.ndarray:
    """Where most are equal, as rounded values may be, the others are not wild."""
    width = int(np.clip(len(misses) // 4, 41, 401))
    middle, most = (
        ndimage.percentile_filter(np.abs(misses), x, width, mode="reflect") for x in (50, 75)
    )
    sd = np.maximum(1.483 * middle, 0.869 * most)
    return misses / np.where(sd > 1e-9 * np.abs(misses).max(), sd, np.inf)


def wild(z: np.ndarray) -> Any:
    """Those far out, whose neighbours are not far out the same way, as on a sharp peak."""
    beside = np.pad(z, 1)
    alike = np.maximum(np.sign(z) * beside[2:], np.sign(z) * beside[:-2]) > _CALM
    return (np.abs(z) > _WILD) & ~alike


def are_clear(z: np.ndarray) -> bool:
    """More wild points than chance gives, or a wilder one; and enough to widen an interval."""
    far, freedom = np.abs(z[wild(z)]), min(max(len(z) / 8, 20), 200)  # of the noise's estimate
    if far @ far < _LEAST_EXCESS * len(z):
        return False
    expected = 2 * len(z) * stats.t.sf(np.sort(far)[::-1], freedom)
    return bool(special.pdtrc(np.arange(len(far)), expected).min() < CLEAR)
