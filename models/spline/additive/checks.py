"""Terms that the data cannot tell apart, and outcomes that they separate completely."""

import itertools
from collections.abc import Sequence

import numpy as np

from ....inference.arrays import scattered
from ....inference.errors import InputError
from .predictors import Predictor, quoted, term_name
from .smoothing import Gaussians, Smoothed
from .terms import SMOOTHS, Sum

_SPARE_POINTS, _FIRST_JUDGED = 3, 20_000
_CANCELLED = 0.98  # of two terms' variance, in their sum


def check_distinct(basis: Sum, predictors: Sequence[Predictor]) -> None:
    """Refuses straight parts that are collinear, and smooths of columns in the same order."""
    count, wide = len(basis.places), np.flatnonzero(basis.owners < 0)
    if count < len(wide) + _SPARE_POINTS:
        raise InputError(
            f"Too few points: these terms need {len(wide) + _SPARE_POINTS}, and there are {count}."
        )
    involved = _collinear(basis.some(scattered(count, _FIRST_JUDGED)), wide)
    involved = _collinear(basis, wide) if len(involved) and count > _FIRST_JUDGED else involved
    twins = [
        x
        for x, span in zip(basis.terms, basis.spans, strict=True)
        if set(involved) & set(range(span.start, span.stop))
    ]
    for pair in itertools.combinations([x for x in basis.terms if x.kind == "curve"], 2):
        first, second = (basis.places[scattered(count, 5000), x.columns[0]] for x in pair)
        steps = np.sign(np.diff(np.stack([first, second])[:, np.argsort(first)]))
        twins += pair * (np.array_equal(steps[0], steps[1]) or np.array_equal(steps[0], -steps[1]))
    if names := [*dict.fromkeys(predictors[k].name for x in twins for k in x.columns)]:
        raise InputError(
            f"The effects of {quoted(names)} cannot be told apart, because one column follows from "
            "the others. Leave one out."
        )


def _collinear(basis: Sum, wide: np.ndarray) -> np.ndarray:
    ones = np.ones(len(basis.places))
    gram = Gaussians.of(basis, ones, ones).gram[np.ix_(wide, wide)]
    lengths = np.sqrt(np.diag(gram)) + 1e-100
    sizes, directions = np.linalg.eigh(gram / np.outer(lengths, lengths))
    return wide[(np.abs(directions[:, sizes < 1e-10]) > 1e-3).any(1)]


def confusions(fit: Smoothed, predictors: Sequence[Predictor]) -> list[str]:
    """Of pairs of terms whose sum is far surer than either."""
    basis, gram = fit.basis, fit.gram
    shared = (gram - np.outer(gram[0], gram[0]) / gram[0, 0]) * (fit.root.T @ fit.root)
    found = []
    for (a, one), (b, other) in itertools.combinations(
        [*zip(basis.terms, basis.spans, strict=True)][1:], 2
    ):
        apart = shared[one, one].sum() + shared[other, other].sum()
        is_own_level = a.kind in SMOOTHS and b.columns == (a.by,)
        if -2 * shared[one, other].sum() > _CANCELLED * apart and not is_own_level:
            found.append(
                f"The terms {quoted([term_name(x, predictors) for x in (a, b)])} can hardly be "
                "told apart. Their sum is well fitted, but the priors decide their shares."
            )
    return found


def separations(
    places: np.ndarray,
    curve: np.ndarray,
    count: np.ndarray,
    trials: np.ndarray | None,
    predictors: Sequence[Predictor],
) -> list[str]:
    """Where the likelihood rises without end. `curve` is a rough fit. Counts have no `trials`."""
    found, advice = (
        [],
        "So the data set no limit to that effect, and its size comes from the prior.",
    )
    misses = np.ones(len(count)) if trials is None else trials - count
    for own, place in zip(predictors, places.T, strict=True):
        if own.levels:
            pure = [np.bincount(place.astype(int), x) == 0 for x in (count, misses)]
            if names := np.array(own.levels)[pure[0] | pure[1]].tolist():
                what = "every count is zero" if trials is None else "all outcomes are the same"
                found.append(
                    f"Complete separation: where '{own.name}' is {quoted(names)}, {what}. {advice}"
                )
    if not found and (names := splitting(places, curve, count, trials, predictors)):
        found.append(
            f"Complete separation: the successes are split from the failures by "
            f"{quoted(names)}. {advice}"
        )
    return found


def splitting(
    places: np.ndarray,
    curve: np.ndarray,
    count: np.ndarray,
    trials: np.ndarray | None,
    predictors: Sequence[Predictor],
) -> list[str]:
    """The columns that split every success from every failure, alone or else together."""
    if trials is None or not (misses := trials - count).any():
        return []

    def splits(x: np.ndarray) -> bool:
        return x[count > 0].min() > x[misses > 0].max() or x[count > 0].max() < x[misses > 0].min()

    names = [x.name for x, place in zip(predictors, places.T, strict=True) if splits(place)]
    return names or [x.name for x in predictors] * bool(splits(curve))
