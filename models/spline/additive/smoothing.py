"""Penalised least squares at the likeliest smoothnesses: the rough fit behind every choice."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, ndimage

from ....inference.arrays import scattered
from .shapes import smooth
from .terms import SMOOTHS, WAVES, Sum

FEWEST, MOST = 32, 256  # shapes of a lone curve; of any smooth
MOST_IN_ALL = 1500  # coefficients

_SCANNED = np.log([0.5, 1.5, 3, 6, 12, 25, 50, 100, 200])  # roughnesses
_FIRST_JUDGED = 40_000  # points


class Gaussians(NamedTuple):
    """The likelihood exp(pull·u - u'·gram·u / 2) of the coefficients u."""

    gram: np.ndarray
    pull: np.ndarray

    @classmethod
    def of(cls, basis: Sum, weight: Any, shift: Any, links: Any = None) -> "Gaussians":
        """From exp(shift·g - weight·g² / 2) at each point, where g is f, or `links` @ f."""
        splines, shapes = basis.splines if links is None else links @ basis.splines, basis.shapes
        weighted = splines.copy()
        weighted.data *= np.repeat(weight, np.diff(splines.indptr))
        return cls(shapes.T @ ((splines.T @ weighted) @ shapes), shapes.T @ (splines.T @ shift))

    def root(self, scales: np.ndarray) -> np.ndarray:
        """R with the posterior covariance R'R, under a prior with those sds."""
        precision = self.gram + np.diag(scales**-2 + 1e-14 * np.diag(self.gram))
        lower = linalg.cholesky(precision, lower=True, check_finite=False)
        return linalg.lapack.dtrtri(lower, lower=True)[0]  # pyright: ignore[reportAttributeAccessIssue]


def explained(root: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The share of each coefficient's prior variance that the data take; in all, the freedom."""
    return np.maximum(1 - (root**2).sum(0) / scales**2, 0)


class Smoothed(NamedTuple):
    """The noise's variance is `dispersion / weight`. `height` is the log evidence.

    logs: those of the roughnesses, and then the bending; with the `covariance`.
    scales, root: the prior's sds, and the posterior's root, at a dispersion of 1.
    """

    basis: Sum
    coefficients: np.ndarray
    curve: np.ndarray
    dispersion: float
    height: float
    logs: np.ndarray
    covariance: np.ndarray
    scales: np.ndarray
    root: np.ndarray
    gram: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        return explained(self.root, self.scales)

    @property
    def freedom(self) -> float:
        return float(self.shares.sum())

    def sd(self) -> np.ndarray:
        """Of the curve, at each point."""
        each = self.basis.splines @ (self.basis.shapes @ self.root.T)
        return np.linalg.norm(each, axis=1) * np.sqrt(self.dispersion)

    def elsewhere(self, places: np.ndarray) -> np.ndarray:
        """The curve, within the range that it has at its own points."""
        found = replace(self.basis, places=places).at(self.coefficients)
        return found.clip(self.curve.min(), self.curve.max())


def smoothed(basis: Sum, values: np.ndarray, weight: np.ndarray, links: Any = None) -> Smoothed:
    """By Fisher scoring of the restricted likelihood. `links @ values` has independent noise."""
    level, count, bends = np.average(values, weights=weight), len(basis.smooths), basis.owners >= 0
    own = values - level if links is None else links @ (values - level)
    seen, total = Gaussians.of(basis, weight, weight * own, links), weight @ own**2
    slopes = np.hstack([2.0 * (basis.owners[:, None] == np.arange(count)), basis.waves])
    units = np.where(bends, 8, 1e6) / np.sqrt(weight.sum())
    # A weak prior on each roughness, and the model's on the bending.
    centre, firmness = np.repeat([[0.7, 0], [0.25, 1]], [count, WAVES * basis.varying], axis=1)
    left = max(len(values) - (~bends).sum(), 1)

    def at(logs: np.ndarray) -> tuple[float, Any]:
        root = seen.root(scales := units * np.exp(slopes @ logs))
        misfit = max(total - np.sum((root @ seen.pull) ** 2), 1e-12 * total + 1e-300)
        height = np.log(np.diag(root) / scales).sum() - left * np.log(misfit) / 2
        return height - firmness @ (logs - centre) ** 2 / 2, (logs, scales, root, misfit / left)

    best, owners = at(centre), np.array([k for k, _ in basis.smooths])
    for term in np.unique(owners):  # the likelihood may have several modes
        where = np.pad(owners == term, (0, len(centre) - count))
        trials = (
            at(np.where(where, x, best[1][0]))
            for x in _SCANNED[: 5 + basis.terms[term].width // 30]
        )
        best = max([best, *trials], key=lambda x: x[0])
    rounds = 0
    while True:
        height, (logs, scales, root, dispersion) = best
        mean, taken = (
            root.T @ (root @ seen.pull),
            np.eye(len(scales)) - (root / scales).T @ (root / scales),
        )
        slope = slopes.T @ ((mean / scales) ** 2 / dispersion - np.diag(taken))
        curvature = 2 * slopes.T @ taken**2 @ slopes + np.diag(firmness)
        step = np.linalg.solve(curvature, slope := slope - firmness * (logs - centre))
        if step @ slope < 0.01 or (rounds := rounds + 1) > 30:
            break
        step /= max(np.abs(slopes @ step).max() / 2, 1)
        best = next((x for k in range(5) if (x := at(logs + step / 2**k))[0] > height), best)
        if best[0] == height:
            break
    height -= np.linalg.slogdet(curvature)[1] / 2 - np.log(weight).sum() / 2
    mean[0] += level
    curve = basis.splines @ (basis.shapes @ mean)
    return Smoothed(
        basis,
        mean,
        curve,
        dispersion,
        height,
        logs,
        np.linalg.inv(curvature),
        scales,
        root,
        seen.gram,
    )


def crowding(basis: Sum, shares: np.ndarray) -> list[float]:
    """By term, the most degrees of freedom for each shape in any group; locally, if it varies."""
    found = []
    for term, span in zip(basis.terms, basis.spans, strict=True):
        each = shares[span].reshape(term.groups, -1) * (term.kind in SMOOTHS)
        if term.varies or (term.kind == "curve" and np.ptp(term.bases[0].pace)):
            found.append(0.8 * ndimage.uniform_filter1d(each[:, term.lines :], 8).max())
        else:
            found.append(each.mean(1).max())
    return found


def finer(basis: Sum, wanted: Any) -> Sum | None:
    """With twice the shapes in the `wanted` terms; None if none of them can have more."""
    found, most = basis, min(MOST, 2 * len(basis.places))
    for k in np.flatnonzero(wanted).tolist():
        term, size = basis.terms[k], 2 ** round(np.log2(basis.terms[k].width) + 0.3)
        if size < most and found.size + term.groups * size <= MOST_IN_ALL:
            new = smooth(term, basis.places, 2 * size, term.pace(basis.places))
            found = found.with_term(k, new) if new.width > term.width else found
    return None if found is basis else found


def is_crowded(basis: Sum, shares: np.ndarray) -> np.ndarray:
    """By term. With three shapes for each degree of freedom, more would not change a smooth."""
    return np.greater(crowding(basis, shares), 1 / 3)


def grown(basis: Sum, values: np.ndarray, weight: np.ndarray, links: Any = None) -> Smoothed:
    """On as many shapes as it needs.

    Too few may see nothing of a fast wave. So more are tried while the residuals still correlate.
    """
    if len(values) > 2 * _FIRST_JUDGED and links is None:  # fewer points need no more shapes
        some = scattered(len(values), _FIRST_JUDGED)
        own = grown(basis.some(some), values[some], weight[some])
        basis = replace(own.basis, places=basis.places)
    found = trial = smoothed(basis, values, weight, links)
    orders = [np.argsort(basis.places[:, x.columns[0]]) if x.bases else None for x in basis.terms]
    while True:
        misses = values - trial.curve
        misses = (misses if links is None else links @ misses) * np.sqrt(weight)
        bar = 5 * (misses @ misses) / np.sqrt(len(misses))
        persists = [x is not None and misses[x[1:]] @ misses[x[:-1]] > bar for x in orders]
        short = is_crowded(trial.basis, trial.shares)
        if not (more := finer(trial.basis, short if short.any() else persists)):
            return found
        trial = smoothed(more, values, weight, links)
        if short.any() or trial.height > found.height + 3:
            found = trial
