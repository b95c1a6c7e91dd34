"""Cubic splines on the unit interval: their values, their bending, and Gaussians over them."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

FEWEST, MOST = 32, 256  # coefficients


class Basis(NamedTuple):
    """B-splines on `knots` from 0 to 1. `pace` is how freely the curve bends between each two.

    `xp` is NumPy or JAX's.
    """

    knots: Any
    pace: Any

    @classmethod
    def over(cls, places: np.ndarray, size: int, pace: np.ndarray | None = None) -> Self:
        """For sorted places. Knots follow the points, but leave no wide gap empty."""
        few = np.linspace(0, len(places) - 1, min(len(places), 2000)).astype(int)
        marks = np.union1d(places[few], [0.0, 1.0])
        even = np.linspace(0, 1, size - 2)
        knots = np.interp(even, 0.7 * np.linspace(0, 1, len(marks)) + 0.3 * marks, marks)
        knots = 0.98 * knots + 0.02 * even  # nearly equal knots would cost digits
        middles = (knots[1:] + knots[:-1]) / 2
        return cls(knots, np.ones(size - 3) if pace is None else np.interp(middles, places, pace))

    @property
    def size(self) -> int:
        return len(self.knots) + 2

    def padded(self, xp: Any = np) -> Any:
        return xp.concatenate([xp.zeros(3), self.knots, xp.ones(3)])

    def local(self, place: Any, xp: Any = np) -> tuple[Any, Any]:
        """The four splines that reach each place, and their values there."""
        knots, values = self.padded(xp), [1.0]
        cell = xp.clip(xp.searchsorted(self.knots, place, side="right") - 1, 0, self.size - 4)
        for degree in (1, 2, 3):
            raised: list[Any] = [0.0] * (degree + 1)
            for k, value in enumerate(values):
                low, high = knots[cell + 4 + k - degree], knots[cell + 4 + k]
                share = (place - low) / (high - low)
                raised[k : k + 2] = raised[k] + (1 - share) * value, share * value
            values = raised
        return cell[:, None] + xp.arange(4), xp.stack(values, 1)

    def matrix(self, place: np.ndarray) -> Any:
        index, values = self.local(place)
        parts = values.ravel(), index.ravel(), 4 * np.arange(len(place) + 1)
        return sparse.csr_array(parts, (len(place), self.size))

    def root(self, xp: Any = np) -> Any:
        """Gives the mean, the rise over [0, 1], and terms whose squares sum to ∫ f''²."""
        knots, unit, gaps = self.padded(xp), xp.eye(self.size), xp.diff(self.knots)
        slopes = 3 * xp.diff(unit, axis=0) / (knots[4:-1] - knots[1:-4])[:, None]
        bends = 2 * xp.diff(slopes, axis=0) / (knots[4:-2] - knots[2:-4])[:, None]
        gaps = gaps / self.pace
        inner = xp.diag(gaps, 1) / 6
        mass = xp.diag(xp.pad(gaps, (0, 1)) + xp.pad(gaps, (1, 0))) / 3 + inner + inner.T
        line = xp.stack([(knots[4:] - knots[:-4]) / 4, unit[-1] - unit[0]])
        return xp.concatenate([line, xp.linalg.cholesky(mass).T @ bends])


class Modes(NamedTuple):
    """Coefficients under a Gaussian likelihood, for any smoothness, as independent modes.

    They are `shapes @ x`, where x has the precision `seen + smoothness * stiff`, and `shift`.
    """

    shapes: Any
    seen: Any
    stiff: Any
    shift: Any

    @classmethod
    def of(
        cls, matrix: Any, root: np.ndarray, weight: Any, shift: Any, line: tuple[float, float]
    ) -> Self:
        """For the likelihood exp(shift·f - weight·f² / 2) at the points, and a normal line.

        `line` is the mean of the curve's mean, and the sd of that and of its rise.
        """
        (level, scale), gram = line, (matrix.T @ (matrix * weight[:, None])).toarray()
        values, vectors = np.linalg.eigh(gram)
        seen = np.vstack([np.sqrt(np.maximum(values, 0))[:, None] * vectors.T, root[:2] / scale])
        # Roots, because the squares of these matrices span more than float64 does.
        balance = np.linalg.norm(seen) / np.median(np.linalg.norm(root[2:], axis=1))
        both, upper = np.linalg.qr(np.vstack([seen, balance * root[2:]]))
        _, sines, turn = np.linalg.svd(both[len(seen) :])
        shapes = linalg.solve_triangular(upper, turn.T)
        cosines = np.linalg.norm(both[: len(seen)] @ turn.T, axis=0)
        pull = shapes.T @ (matrix.T @ shift + root[0] * level / scale**2)
        return cls(shapes, cosines**2, 2 * (np.pad(sines, (0, 2)) / balance) ** 2, pull)

    def precision(self, smoothness: Any) -> Any:
        return self.seen + smoothness[..., None] * self.stiff

    def mean(self, smoothness: Any) -> Any:
        return self.shapes @ (self.shift / self.precision(smoothness))

    def freedom(self, smoothness: Any) -> Any:
        return (self.seen / self.precision(smoothness)).sum(-1)

    def fit(self, smoothness: Any, xp: Any = np) -> tuple[Any, Any]:
        """The evidence is half the first less the second, up to a constant."""
        # The line's share is left out: it is constant, and may be too large to subtract from.
        precision = self.precision(smoothness)[..., :-2]
        log_det = xp.log(precision / smoothness[..., None]).sum(-1)
        return (self.shift[:-2] ** 2 / precision).sum(-1), log_det

    def variance(self, smoothness: Any, index: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Of the curve, at places that have those `local` splines."""
        covariance = (self.shapes / self.precision(smoothness)) @ self.shapes.T
        pairs = (
            (values[:, i] * values[:, j], index[:, i], index[:, j]) for i, j in np.ndindex(4, 4)
        )
        return np.maximum(sum(x * covariance[i, j] for x, i, j in pairs), 1e-300)


class Smoothed(NamedTuple):
    """A fit at the likeliest smoothness. The noise's variance is `dispersion / weight`."""

    curve: np.ndarray
    smoothness: Any
    dispersion: float
    freedom: float
    basis: Basis


def smoothed(place: np.ndarray, values: np.ndarray, weight: np.ndarray) -> Smoothed:
    """By restricted likelihood, on as many splines as that needs.

    Too few may see nothing of a fast wave. So more are tried while the residuals still correlate.
    """
    order, size = np.argsort(place), FEWEST
    found = trial = _on_splines(place, values, weight, size)
    while not is_enough(size, MOST, place):
        misses = ((values - trial.curve) * np.sqrt(weight))[order]
        persists = misses[1:] @ misses[:-1] * np.sqrt(len(misses)) > 5 * misses @ misses
        if not (short := not is_enough(size, trial.freedom, place)) and not persists:
            break
        trial = _on_splines(place, values, weight, size := 2 * size)
        if short or not is_enough(found.basis.size, trial.freedom, place):
            found = trial
    return found


def _on_splines(place: np.ndarray, values: np.ndarray, weight: np.ndarray, size: int) -> Smoothed:
    level, basis = np.average(values, weights=weight), Basis.over(np.sort(place), size)
    values, matrix, line = values - level, basis.matrix(place), (0.0, 1e4 / np.sqrt(weight.sum()))
    modes = Modes.of(matrix, basis.root(), weight, weight * values, line)
    trials = weight.sum() * np.exp(np.linspace(-28, 2, 91))
    explained, log_det = modes.fit(trials)
    total = weight @ values**2
    rest = total - (modes.shift[-2:] ** 2 / modes.seen[-2:]).sum() - explained
    misfit = np.maximum(rest, 1e-12 * total + 1e-300)
    best = np.argmin((len(place) - 2) * np.log(misfit) + log_det)
    freedom, dispersion = modes.freedom(trials[best]), misfit[best] / (len(place) - 2)
    curve = level + matrix @ modes.mean(trials[best])
    return Smoothed(curve, trials[best] / dispersion, dispersion, freedom, basis)


def is_enough(size: int, freedom: float, place: np.ndarray) -> bool:
    """With three splines for each degree of freedom, more would not change the curve."""
    return size >= min(3 * freedom, MOST, 2 * len(place))
