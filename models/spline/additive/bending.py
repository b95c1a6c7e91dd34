"""Find the curves whose smoothness varies, and hold that at its estimate."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ....inference.arrays import scattered
from .shapes import smooth
from .smoothing import Smoothed, crowding, finer, grown, smoothed
from .terms import WAVES, Sum

_MOST_JUDGED = 20_000  # points
_CLEAR_GAIN, _CLEAR_MOVE = 1.5, 1.5  # in nats; in sds of the curve


class Bent(NamedTuple):
    """The `columns` along which the smoothness varies, and what that `cost` in the prior."""

    fit: Smoothed
    columns: tuple[int, ...] = ()
    cost: float = 0.0


def bent(even: Smoothed, values: np.ndarray, weight: np.ndarray, links: Any = None) -> Bent:
    """Each curve varies if that is evident, and changes the fit."""
    if len(values) > _MOST_JUDGED:
        some = scattered(len(values), _MOST_JUDGED)
        own = values[some], weight[some]
        if not (found := bent(smoothed(even.basis.some(some), *own), *own)).columns:
            return Bent(even)
        basis = replace(found.fit.basis, places=even.basis.places)
        return found._replace(fit=grown(basis, values, weight, links))
    found = Bent(even)
    for k, term in enumerate(even.basis.terms):
        if term.kind != "curve" or crowding(even.basis, even.shares)[k] > 0.5:
            continue
        trial = smoothed(varying(found.fit.basis, k), values, weight, links)
        moved = np.max(np.abs(trial.curve - found.fit.curve) / found.fit.sd())
        if trial.height > found.fit.height + _CLEAR_GAIN and moved > _CLEAR_MOVE:
            trial = grown(trial.basis, values, weight, links)
            cost = found.cost + float(np.sum(trial.logs[-WAVES:] ** 2)) / 2
            fit = smoothed(_held(trial, k), values, weight, links)
            found = Bent(fit, found.columns + term.columns, cost)
    return found


def varying(basis: Sum, index: int) -> Sum:
    """With shapes enough to show a narrow feature in that curve."""
    basis = basis.with_term(index, term := replace(basis.terms[index], varies=True))
    return (term.width < 40 and finer(basis, np.arange(len(basis.terms)) == index)) or basis


def _held(fit: Smoothed, index: int) -> Sum:
    """Where the data leave the bending unsure, it is taken on the free side."""
    term, places = fit.basis.terms[index], fit.basis.places
    waves = fit.basis.waves[fit.basis.spans[index]][term.lines : term.width]
    unsure = np.sum(waves @ fit.covariance[-WAVES:, -WAVES:] * waves, 1)
    logs = 2 * waves @ fit.logs[-WAVES:] + unsure
    pace = np.exp(np.interp(places[:, term.columns[0]], term.bases[0].knots, logs))
    pace *= term.pace(places)
    held = smooth(replace(term, varies=False), places, term.width + 1, unit_pace(pace))
    return fit.basis.with_term(index, held)


def unit_pace(pace: np.ndarray) -> np.ndarray:
    """Scaled so that the roughness stays near the degrees of freedom."""
    return pace / np.mean(pace**0.25) ** 4
