"""Choose the noise's terms for a sum of terms, from the residuals of rough fits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ....inference.arrays import scattered
from ... import trends
from ...noise import Finding, Terms, robust_sd
from ..preparation.families import are_clear, wild
from .bending import bent
from .chain import Chain
from .predictors import Predictor
from .smoothing import Smoothed, grown, smoothed
from .terms import Sum

MEAN = -1  # in place of a column, for noise that follows the fitted value

_CORRELATIONS = (0.2, 0.45, 0.7, 0.9)
_MOST_ABSORBED = 5000  # points, among which smooths may follow correlated noise
_CORRELATED, _UNEVEN, _LEAST_CORRELATION = 2.5, 5.0, 0.07  # nats; nats
_LEAST_POINTS = 20


class Sizes(NamedTuple):
    """The relative noise, `along` a column of the places."""

    profile: trends.Profile
    along: int

    def at(self, places: np.ndarray, curve: Any) -> np.ndarray:
        return self.profile.at(curve if self.along == MEAN else places[:, self.along])


class Series(NamedTuple):
    """The arguments of `Chain.along`, and the likeliest correlation."""

    columns: tuple[int, ...]
    spacing: float
    correlation: float


class Rough(NamedTuple):
    """A fit to `values` with those `weights`. `relative` is each point's noise, and is in those."""

    fit: Smoothed
    values: np.ndarray
    weights: np.ndarray
    relative: Any = None
    links: Any = None
    varied: tuple[int, ...] = ()  # the columns along which the smoothness varies


def inspect(
    start: Sum,
    values: np.ndarray,
    weights: np.ndarray,
    sought: Sequence[str],
    predictors: Sequence[Predictor],
) -> tuple[Terms, Rough]:
    """`sought` has any of "outliers", "spread", "correlation" and "bending"."""
    terms, rough = {}, Rough(grown(start, values, weights), values, weights)
    if len(values) < _LEAST_POINTS:
        return terms, rough
    if "spread" in sought and (found := _spread(rough, predictors)):
        relative = found.size.at(start.places, rough.fit.curve)
        terms["spread"], weights = found, weights / relative**2
        rough = Rough(grown(start, values, weights), values, weights, relative)
    if "outliers" in sought and (found := _outliers(rough)):
        terms["outliers"], rough = found
    if "bending" in sought:
        fit, varied, _ = bent(rough.fit, rough.values, weights)
        rough = rough._replace(fit=fit, varied=varied)
    if "correlation" in sought and (found := _correlation(start, rough, predictors)):
        terms["correlation"], rough = found
    return terms, rough


def _misses(rough: Rough) -> np.ndarray:
    return (rough.values - rough.fit.curve) * np.sqrt(rough.weights)


def _spread(rough: Rough, predictors: Sequence[Predictor]) -> Finding | None:
    """Along the column, or the fitted value, that explains the noise's size best."""
    misses, places, trials = _misses(rough), rough.fit.basis.places, []
    some = scattered(len(misses), 50_000)
    worst = np.abs(misses[some]).argmax()  # one wild point is no change in the noise
    for along in (MEAN, *range(len(predictors))):
        x = (rough.fit.curve if along == MEAN else places[:, along])[some]
        order = np.argsort(x, kind="stable")
        if found := trends.spread(x[order], misses[some][order]):
            sd = found.size.at(x)
            gain = min(
                _gain(misses[some], sd), _gain(*(np.delete(a, worst) for a in (misses[some], sd)))
            )
            name = "the fitted value" if along == MEAN else f"'{predictors[along].name}'"
            profile = found.size._replace(sd=found.size.sd * np.mean(sd**-2) ** 0.5)
            trials.append((gain, Finding(f"{found.evidence} with {name}", Sizes(profile, along))))
    gain, found = max(trials, key=lambda x: x[0], default=(0, None))
    return found if gain > _UNEVEN + np.log(len(predictors) + 1) else None


def _gain(misses: np.ndarray, sd: np.ndarray) -> float:
    return -np.log(sd).sum() - len(sd) * np.log(np.sum((misses / sd) ** 2) / (misses @ misses)) / 2


def _outliers(rough: Rough) -> tuple[Finding, Rough] | None:
    """Also the fit with those points drawn in. Those of a sharp peak do not count."""
    z, values, basis = _misses(rough), rough.values, rough.fit.basis
    if np.abs(z).max() < 3.5 * robust_sd(z) or not z.any():
        return None
    fit, first = rough.fit, np.argsort(basis.places[:, 0])
    for _ in range(3 if len(z) < 50_000 else 1):
        z = (rough.values - fit.curve) * np.sqrt(rough.weights)
        z *= np.sqrt(max(1 - fit.freedom / len(z), 0.1)) / robust_sd(z)
        values = fit.curve + (rough.values - fit.curve) / np.maximum(np.abs(z) / 3, 1)
        fit = smoothed(basis, values, rough.weights)
    if not are_clear(z[first]):
        return None
    far = np.maximum(np.abs(z) / 3, 1)
    evidence = (
        f"{wild(z[first]).sum()} of {len(z)} points lie up to {3 * far.max():.0f} noise sds away"
    )
    return Finding(evidence, far**-2), rough._replace(fit=fit, values=values)


def _series(basis: Sum, predictors: Sequence[Predictor]) -> list[tuple[tuple[int, ...], float]]:
    """The columns that put the points in order, alone or within categories; with their spacings.

    The order of the file is none of them, since tables are often sorted by y.
    """
    found, kinds = [], tuple(k for k, x in enumerate(predictors) if x.levels)[::-1]
    for column in (x.columns[0] for x in basis.terms if x.kind in ("curve", "line")):
        for keys in dict.fromkeys([(), *((k,) for k in kinds), kinds]):
            gap = Chain.along(basis.places, (column, *keys), 1.0, 0.0).gap
            if np.mean(gap == 0) < 0.1 and np.mean(gap <= 1) > 0.5:
                gap = gap[(gap > 0) & (gap <= 1)]
                found.append(((column, *keys), np.minimum(gap, 4 * np.median(gap)).mean()))
                if keys:
                    break
    return found


def _correlation(
    start: Sum, rough: Rough, predictors: Sequence[Predictor]
) -> tuple[Finding, Rough] | None:
    """By the restricted likelihood, since smooths follow correlated noise and hide it."""
    z, sd, trials = _misses(rough), rough.weights**-0.5, []
    for columns, spacing in _series(start, predictors):
        chain = Chain.along(start.places, columns, spacing)
        near = z @ (z[chain.previous] * (chain.gap < 2)) / (z @ (z * (chain.gap < 2)))
        hidden = 2 * rough.fit.freedom / len(z)  # what smooths may have taken from it
        if near + hidden < max(_LEAST_CORRELATION, 1.5 / np.sqrt(len(z))):
            continue
        for r in (np.clip(near, 0.05, 0.98), *_CORRELATIONS * (len(z) <= _MOST_ABSORBED)):
            links = chain.links(r, sd)
            fit = smoothed(rough.fit.basis, rough.values, rough.weights, links)
            gain = fit.height + np.log(links.diagonal()).sum() - rough.fit.height
            trials.append((gain, Series(columns, spacing, float(r)), links))
    gain, series, links = max(trials, key=lambda x: x[0], default=(0, None, None))
    if series is None or gain < _CORRELATED or series.correlation < _LEAST_CORRELATION:
        return None
    fit = grown(start, rough.values, rough.weights, links)
    fit, varied, _ = bent(fit, rough.values, rough.weights, links) if rough.varied else (fit, (), 0)
    name = predictors[series.columns[0]].name
    evidence = f"it correlates at about {series.correlation:.2f} from one '{name}' to the next"
    return Finding(evidence, series), rough._replace(fit=fit, links=links, varied=varied)
