"""Signs that the model does not suit the data."""

import numpy as np

from . import passes
from .blocks import Nodes
from .mixture import Mixture
from .table import interpolating

_CORRELATIONS = np.array([0.0, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9])
_STRETCH, _LEAST_POINTS = 2000, 20
_CLEAR = 3.0  # nats; a one-sided likelihood-ratio test at about 1%


def doubts(mixture: Mixture, edf: float, noise_is_known: bool) -> list[str]:
    design = mixture.design
    residuals, weights = mixture.values - mixture.offset, mixture.weights
    if mixture.varies:
        residuals, weights = residuals.mean(0), weights.mean(0)
    place, weights = design.place[design.order], weights[design.order]
    first = np.flatnonzero(np.append(True, np.diff(place) > 0))
    if len(place) >= _LEAST_POINTS and edf > 0.9 * len(place) and not noise_is_known:
        return [
            "The curve passes almost through every point. That is right if they have no noise; "
            "noise that is strongly autocorrelated looks the same, and is then missing from the "
            "bands."
        ]
    totals = np.add.reduceat(weights, first)
    residuals = (residuals - design.line_at(design.place))[design.order]
    means = np.add.reduceat(weights * residuals, first) / totals
    if correlation := noise_correlation(place[first], means, totals):
        return [
            f"The residuals are autocorrelated, at about {correlation:g} from one x to the next. "
            "The model takes them as independent, so the curve is too rough and its bands are too "
            "narrow. Average or thin the points until neighbours are independent."
        ]
    return []


def noise_correlation(place: np.ndarray, values: np.ndarray, weights: np.ndarray) -> float:
    """The noise's lag-one correlation, roughly, if it is clearly positive; otherwise 0.

    A fitted spline follows correlated noise, and leaves residuals that look independent. So the
    test refits: (y - r y') / (1 - r), with y' the value before, has independent noise if r is
    right, about nearly the same curve at (x - r x') / (1 - r). Long series are judged on five
    stretches.
    """
    if len(place) < _LEAST_POINTS:
        return 0.0
    count = min(-(-len(place) // _STRETCH), 5)
    gain = np.zeros(len(_CORRELATIONS))
    for start in np.linspace(0, max(len(place) - _STRETCH, 0), count).astype(int):
        part = slice(start, min(start + _STRETCH, start + len(place) // count))
        gain += [_best_fit(place[part], values[part], weights[part], r) for r in _CORRELATIONS]
    return float(_CORRELATIONS[gain.argmax()]) if gain.max() - gain[0] > _CLEAR else 0.0


def _best_fit(place: np.ndarray, values: np.ndarray, weights: np.ndarray, r: float) -> float:
    place = (place - place[0]) / (place[-1] - place[0])
    place, values = ((x[1:] - r * x[:-1]) / (1 - r) for x in (place, values))
    order, count = np.argsort(place), len(place)
    nodes = Nodes(np.append(np.diff(place[order]), 0.0), values[order], weights[1:][order])
    penalties = weights.sum() * np.exp(np.linspace(interpolating(nodes, weights.sum()), 0, 64))
    log_det, misfit = passes.terms(nodes, penalties)
    height = -(log_det + (count - 2) * np.log(np.maximum(misfit, 1e-300))) / 2
    return float(height.max() - (count - 2) * np.log(1 - r))
