"""The posterior of a sum of terms, as draws of its coefficients."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from ....inference.arrays import scattered
from ..additive.terms import Sum
from ..preparation.design import Design
from .links import LINKS
from .marginals import Marginal, spread_over

_MOST_SOLVED = 3000  # places of one curve; between them, the answers are interpolated
_MOST_DRAWN = 10_000  # rows; among more, the sure ones are taken as normal on the link's scale
_SURE, _CHUNK, _NUDGE = 0.1, 4_000_000, 1e-5


@dataclass(frozen=True)
class Sampled:
    """`coefficients` and `ends` have a row for each draw of the `site`.

    level: the mean of the level's prior, which is added to the sum.
    ends: by smooth, the prior sds of its first bend and its last.
    `values`, `weights` and `size` are the points'. The methods work on the `link`'s scale, and take
    places with a column for each predictor; or x alone, with the others at their `usual` values.
    """

    design: Design
    site: str
    link: str
    basis: Sum
    level: float
    coefficients: np.ndarray
    ends: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    size: np.ndarray
    varies = False

    @property
    def share(self) -> np.ndarray:
        return np.full(len(self.coefficients), 1 / len(self.coefficients))

    @property
    def offset(self) -> np.ndarray:
        return np.zeros_like(self.values)

    def mean(self) -> "Sampled":
        """With one draw, which is the posterior's mean."""
        return replace(self, coefficients=self.coefficients.mean(0)[None], ends=0 * self.ends[:1])

    def usual(self, count: int) -> np.ndarray:
        """So many rows of median numbers and first categories."""
        row = np.median(self.basis.places[scattered(len(self.values), 50_000)], 0)
        row[[x.columns[0] for x in self.basis.terms if x.kind == "category"]] = 0
        return np.tile(row, (count, 1))

    def rows(self, at: np.ndarray) -> np.ndarray:
        return at if at.ndim == 2 else np.column_stack([at, self.usual(len(at))[:, 1:]])

    def response(self, curve: np.ndarray) -> np.ndarray:
        return LINKS[self.link].inverse(curve, np)

    def response_slope(self, curve: np.ndarray, slope: np.ndarray) -> np.ndarray:
        return LINKS[self.link].slope(self.response(curve)) * slope

    def draw(
        self, at: np.ndarray, picks: np.ndarray, rng: Any, sloped: bool = True
    ) -> tuple[np.ndarray, Any]:
        """The sum, and its slope along x, of shape (pick, place)."""
        places, value, slope = self.rows(at), self.level, 0.0
        for k, term in enumerate(self.basis.terms):
            own = self.term(k, places, picks, rng, 0 if sloped and 0 in term.columns else None)
            value, slope = value + own[0], slope + own[1] * (0 in term.columns)
        return np.asarray(value), slope

    def term(
        self, index: int, places: np.ndarray, picks: np.ndarray, rng: Any, along: int | None = None
    ) -> tuple[np.ndarray, Any]:
        """One term, and its slope `along` a column. Beyond the data a curve follows its prior."""
        term, inside = self.basis.terms[index], places.copy()
        own = np.ascontiguousarray(
            term.of_splines(self.coefficients[picks, self.basis.spans[index]]).T
        )
        if term.kind == "curve":
            inside[:, term.columns[0]] = inside[:, term.columns[0]].clip(0, 1)
        if outside := not np.array_equal(inside, places):
            along = term.columns[0]
        value = (term.splines(inside) @ own).T
        if along is None:
            return value, 0.0
        nudge = _NUDGE * (np.arange(places.shape[1]) == along)
        slope = ((term.splines(inside + nudge) - term.splines(inside - nudge)) @ own).T / (
            2 * _NUDGE
        )
        if outside:
            self._extend(index, places, value, slope, picks, rng)
        return value, slope

    def _extend(
        self,
        index: int,
        places: np.ndarray,
        value: np.ndarray,
        slope: np.ndarray,
        picks: np.ndarray,
        rng: Any,
    ) -> None:
        term = self.basis.terms[index]
        away = places[:, term.columns[0]] - places[:, term.columns[0]].clip(0, 1)
        value += slope * away
        for group, end in np.ndindex(term.groups, 2):
            side, member = 2 * end - 1, term.by is None or places[:, term.by] == group
            beyond = np.flatnonzero((side * away > 0) & member)
            beyond = beyond[np.argsort(side * away[beyond])]
            gap = np.diff(side * away[beyond], prepend=0)
            size = np.sqrt(gap * term.bases[0].pace[-end] * term.groups)
            size = size * self.ends[picks, self.basis.smooths.index((index, group)), end, None]
            turn, wobble = size * rng.standard_normal((2, *size.shape))
            value[:, beyond] += np.cumsum(gap * (turn.cumsum(1) - turn / 2 + wobble / 12**0.5), 1)
            slope[:, beyond] += side * turn.cumsum(1)

    def marginals(self, at: np.ndarray, level: float, sloped: bool) -> dict[str, Marginal]:
        """Of the "curve", and of the response's "value" and "slope". An x alone must be sorted."""
        if at.ndim == 1:
            solved = np.unique(at[spread_over(at, _MOST_SOLVED)])
            found = self._drawn(self.rows(solved), level, sloped)
            return {
                n: Marginal(*(np.interp(at, solved, x) for x in own)) for n, own in found.items()
            }
        if len(at) <= _MOST_DRAWN:
            return self._drawn(at, level, sloped)
        found = self._normal(at, level, sloped)
        unsure = ((at < 0) | (at > self.basis.places.max(0))).any(1)
        unsure |= (found["curve"].sd > _SURE) & (self.link != "identity")
        for name, own in self._drawn(at[unsure], level, sloped).items() if unsure.any() else ():
            for whole, part in zip(found[name], own, strict=True):
                whole[unsure] = part
        return found

    def _kinds(self, curve: np.ndarray, slope: Any, sloped: bool) -> dict[str, np.ndarray]:
        each = {"curve": curve, "value": self.response(curve)}
        return each | ({"slope": self.response_slope(curve, slope)} if sloped else {})

    def _drawn(self, places: np.ndarray, level: float, sloped: bool) -> dict[str, Marginal]:
        picks = np.arange(
            0, len(self.share), -(-len(self.share) // 4000) if places.shape[1] > 1 else 1
        )
        parts = np.array_split(places, len(places) * len(picks) // _CHUNK + 1)
        rng = np.random.default_rng(2)
        each = (self._kinds(*self.draw(x, picks, rng, sloped), sloped) for x in parts)
        return _joined([{name: marginal(x, level) for name, x in own.items()} for own in each])

    def _normal(self, places: np.ndarray, level: float, sloped: bool) -> dict[str, Marginal]:
        """From the coefficients' mean, and one step from it along each axis of their covariance."""
        mean, reach = self.coefficients.mean(0), ndtri((1 + level) / 2)
        steps = np.linalg.qr(self.coefficients - mean, "r") / np.sqrt(len(self.share))
        points = np.vstack([mean, mean + steps])
        near, found = (
            replace(self, coefficients=points, ends=np.zeros((len(points), *self.ends.shape[1:]))),
            [],
        )
        for part in np.array_split(places, len(places) * len(points) // _CHUNK + 1):
            curve, slope = near.draw(part, np.arange(len(points)), np.random.default_rng(2), sloped)
            each = {"curve": curve} | (
                {"slope": self.response_slope(curve, slope)} if sloped else {}
            )
            sds = {name: np.linalg.norm(x[1:] - x[0], axis=0) for name, x in each.items()}
            own = {
                n: Marginal(each[n][0].copy(), x, each[n][0] - reach * x, each[n][0] + reach * x)
                for n, x in sds.items()
            }
            sides = self.response(curve[0] + sds["curve"] * np.array([[-1], [1]]))
            ends = map(self.response, own["curve"][2:])
            found.append(own | {"value": Marginal(sides.mean(0), sides.std(0), *ends)})
        return _joined(found)


def _joined(parts: list[dict[str, Marginal]]) -> dict[str, Marginal]:
    return {n: Marginal(*np.concatenate([x[n] for x in parts], 1)) for n in parts[0]}


def marginal(draws: np.ndarray, level: float, method: Any = "linear") -> Marginal:
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method=method)
    return Marginal(draws.mean(0), draws.std(0), *ends)
