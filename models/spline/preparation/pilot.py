"""Choose the noise's terms, from fits at the single best smoothness.

A spline follows correlated noise and leaves residuals that look independent, so each term is judged
by the restricted likelihood that it gains. A screen in front of each keeps clean data cheap.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import expit, fdtrc

from ....inference.settings import computing_in
from ... import trends
from ...noise import CLEAR, Finding, Terms, choose
from ..maths import passes
from ..maths.blocked_filter import Nodes
from ..memory import Memory
from ..sampler.table import interpolating
from .design import Design
from .families import are_clear, spikes, standardised, wild

_LONGEST = 0.4  # of a memory, on the unit interval; a longer one is a curve

_CORRELATIONS = (0.0, 0.25, 0.5, 0.7, 0.9)  # from point to point
_ACROSS_A_GAP = (0.3, 0.7, 0.9)  # of typical length
_STRETCH, _LEAST_POINTS, _MOST_POINTS = 2000, 20, 10_000
# In nats. The correlation is sampled, so a needless term costs little, and a missed one much.
_WORTH_A_LOOK, _CORRELATED, _UNEVEN = 0.7, 1.9, 5.0
_WAVE = 2 * np.pi  # radians across a memory's length
_STEADY = 0.5  # nats, in favour of one smoothness
_LEAST_EXCESS = 1.15  # of a long mean's variance


def spacing(design: Design) -> np.float64:
    """The typical gap between distinct places."""
    gaps = np.diff(design.place[design.order])
    return np.minimum(gaps[gaps > 0], 4 * np.median(gaps[gaps > 0])).mean()


class Spread(NamedTuple):
    """The relative noise along x, and the design's pace."""

    profile: trends.Profile
    pace: np.ndarray | None


def together(pace: Any, other: Any) -> Any:
    return other if pace is None else pace if other is None else pace * other


@dataclass(frozen=True)
class Pilot:
    """Points with the weights that the terms so far give them. No memory exceeds `reach`."""

    design: Design
    y: np.ndarray
    weights: np.ndarray
    reach: float = _LONGEST

    @cached_property
    def nodes(self) -> Nodes:
        return self.design.nodes(self.y, self.weights)

    @cached_property
    def places(self) -> np.ndarray:
        return self.design.place[self.design.order]

    def stiffnesses(self, count: int) -> np.ndarray:
        return np.linspace(interpolating(self.nodes, self.weights.sum()), 1, count)

    def heights(self, stiffness: np.ndarray, memory: Memory | None = None) -> np.ndarray:
        """The restricted log likelihood at the best noise, up to a constant."""
        log_det, misfit = passes.terms(self.nodes, self.weights.sum() * np.exp(stiffness), memory)
        log_det = log_det - np.log(self.nodes.weight).sum()
        found = -(log_det + self.design.contrasts * np.log(np.maximum(misfit, 1e-300))) / 2
        return np.nan_to_num(found, nan=-np.inf)

    @cached_property
    def white(self) -> tuple[float, float]:
        """The greatest height under independent noise, and its stiffness."""
        stiffness = self.stiffnesses(64)
        heights = self.heights(stiffness)
        return float(heights.max()), float(stiffness[heights.argmax()])

    @cached_property
    def coloured(self) -> tuple[float, Memory]:
        """The greatest height under noise with a memory, by ever finer grids."""
        low, high = np.array(
            [[-np.inf, np.log(spacing(self.design) / 8), -3], [8, np.log(self.reach), 12]]
        )
        axes = self.stiffnesses(16), np.linspace(low[1], high[1], 8), np.linspace(-1, 6, 4)
        steps, found = np.array([x[1] - x[0] for x in axes]), []
        for _ in range(7):
            points = np.clip([*itertools.product(*axes)], low, high)
            memory = Memory(np.exp(points[:, 1]), expit(points[:, 2]))
            heights = self.heights(points[:, 0], memory) - 1e9 * self._outlasts(
                points[:, 0], memory
            )
            found.append((heights.max(), *points[heights.argmax()]))
            axes = np.array(max(found)[1:])[:, None] + np.outer(steps, [-0.9, -0.3, 0.3, 0.9])
            steps *= 0.6
        height, _, length, share = max(found)
        return float(height), Memory(np.exp(length), expit(share))

    def _outlasts(self, stiffness: Any, memory: Memory) -> Any:
        """Whether the curve outweighs the noise in waves that are shorter than the memory.

        Such a memory is only one more slow part of the curve, and nothing can tell the two apart.
        """
        length, share = memory
        noise = 1 + 2 * share * length * len(self.y) / (1 + _WAVE**2)
        return np.exp(-stiffness) * (length / _WAVE) ** 4 > noise

    def longest(self) -> float:
        """The memory's length from which it outlasts the curve that would suit it best."""
        best, stiffness = self.coloured[1], self.stiffnesses(32)
        lengths = np.geomspace(best.length / 4, self.reach, 16)
        heights = self.heights(np.tile(stiffness, 16), best._replace(length=lengths.repeat(32)))
        over = self._outlasts(
            stiffness[heights.reshape(16, 32).argmax(1)], Memory(lengths, best.share)
        )
        return float(lengths[over].min(initial=self.reach))

    def over(self, spread: Spread) -> "Pilot":
        weights = self.weights / spread.profile.at(self.design.place) ** 2
        # A memory that outlasts a bump in the noise's size would draw that bump as a curve.
        sizes = np.log(spread.profile.at(np.linspace(0, 1, 41)))
        reach = max(0.075 / max(np.abs(sizes[6:] - sizes[:-6]).max(), 1e-9), spacing(self.design))
        pace = together(self.design.pace, spread.pace)
        return Pilot(self.design._replace(pace=pace), self.y, weights, min(reach, _LONGEST))

    def part(self, ranks: slice | np.ndarray) -> tuple["Pilot", float]:
        """Some points in order, on a unit interval of their own; and its length."""
        rows = self.design.order[ranks]
        place = self.design.place[rows]
        length, values = np.ptp(place) or 1.0, self.y[rows] - self.design.line_at(place)
        design = Design((place - place[0]) / length, np.arange(len(rows)), np.zeros(2), np.zeros(0))
        pace = None if self.design.pace is None else self.design.pace[rows]
        return Pilot(
            design._replace(pace=pace),
            values,
            self.weights[rows],
            min(self.reach / length, _LONGEST),
        ), float(length)


def noise_terms(
    design: Design,
    y: np.ndarray,
    weights: np.ndarray,
    noise: str,
    robust: bool = True,
    pace: Any = None,
) -> Terms:
    """The spread's size is a `Spread`; the correlation's, a `Memory` and its greatest length.

    That of the outliers, which are sought if `robust`, is what each point's weight is worth.
    `pace` is that of a curve whose smoothness varies.
    """
    plain = Pilot(design._replace(pace=pace), y, weights)

    def pilot(terms: Terms) -> Pilot:
        return plain.over(terms["spread"].size) if "spread" in terms else plain

    with computing_in("float64"):
        outliers = {}
        if robust and noise == "auto" and (found := _outliers(plain)):
            outliers, plain = {"outliers": found[0]}, found[1]
        terms, fitted = choose(noise, pilot, {"spread": _spread, "correlation": _correlation})
        # Where correlated points lie closer they differ less, which passes for less noise.
        both = len(terms) == 2 and len(y) <= _MOST_POINTS
        if both and fitted.coloured[0] - plain.coloured[0] < _UNEVEN:
            terms = {"correlation": _correlation(plain) or terms["correlation"]}
    return outliers | terms


def _outliers(pilot: Pilot) -> tuple[Finding, Pilot] | None:
    """Also the pilot with those points drawn in, for the other terms to be judged on."""
    order, ranks = pilot.design.order, np.argsort(pilot.design.order)
    z = spikes(pilot.y[order], pilot.weights[order])
    if not wild(z).any() or len(z) * 0.05 > z[wild(z)] @ z[wild(z)]:
        return None
    misses = z
    for _ in range(3):
        trust = np.where(np.abs(z) > 3, np.maximum(np.abs(z), 3) ** -2, 1.0)[ranks]
        misses, variance = _left_out(Pilot(pilot.design, pilot.y, pilot.weights * trust))
        z = standardised(misses / np.sqrt(variance + 1 / pilot.weights[order]))
    if not are_clear(z):
        return None
    far = np.where(np.abs(z) > 3, np.abs(z), 1.0)
    evidence = f"{wild(z).sum()} of {len(z)} points lie up to {far.max():.0f} noise sds away"
    drawn_in = pilot.y - (misses * (1 - 1 / far))[ranks]
    return Finding(evidence, far[ranks] ** -2), Pilot(pilot.design, drawn_in, pilot.weights)


def _left_out(pilot: Pilot) -> tuple[np.ndarray, np.ndarray]:
    """In order, each point's miss from the curve through all others, and that one's variance."""
    design, nodes = pilot.design, pilot.nodes
    inner = slice(len(design.pins) // 2, len(pilot.y) + len(design.pins) // 2)
    penalty = pilot.weights.sum() * np.exp([pilot.white[1]])
    others = next(passes.moments(nodes, design.places(), penalty, None))[1]
    return (nodes.value - others.value[0])[inner], others.variance[0][inner]


def _spread(pilot: Pilot) -> Finding | None:
    if not _roughly_uneven(pilot):
        return None
    design, found, fitted = pilot.design, None, pilot
    # Equal values, such as counts of zero, show only that the noise is below their rounding.
    least = np.diff(np.unique(pilot.y)).min(initial=np.ptp(pilot.y)) * np.sqrt(
        pilot.weights[design.order] / 12
    )
    for _ in range(2):
        misses, variance = _left_out(fitted)
        misses = misses / np.sqrt(1 + variance * fitted.weights[design.order])
        misses = np.nan_to_num(misses) * np.sqrt(pilot.weights[design.order])
        if not (found := trends.spread(pilot.places, np.hypot(misses, least))):
            return None
        relative = found.size.at(design.place)
        unit = np.average(relative**-2, weights=pilot.weights) ** -0.5  # the total weight stays
        profile, relative = found.size._replace(sd=found.size.sd / unit), relative / unit
        # Noise often grows with the signal. A quiet stretch must not then stiffen a lively one.
        paces = [relative**power / np.mean(relative ** (power / 4 - 0.5)) ** 4 for power in (1, 2)]
        spreads = [Spread(profile, pace) for pace in (None, *paces)]
        fits = [pilot.over(x) for x in spreads]
        best = int(np.argmax([x.white[0] + _STEADY * (k == 0) for k, x in enumerate(fits)]))
        found, fitted = found._replace(size=spreads[best]), fits[best]
    return found if fitted.white[0] - pilot.white[0] > _UNEVEN else None


def _roughly_uneven(pilot: Pilot) -> bool:
    """By each point's miss from the line through its two neighbours."""
    x, y, weights = pilot.places, *(a[pilot.design.order] for a in (pilot.y, pilot.weights))
    if len(x) < _LEAST_POINTS:
        return False
    span = x[2:] - x[:-2]
    lean = np.where(span > 0, (x[2:] - x[1:-1]) / np.where(span > 0, span, 1), 0.5)
    misses = lean * (y[:-2] - y[1:-1]) + (1 - lean) * (y[2:] - y[1:-1])
    misses /= np.sqrt(lean**2 / weights[:-2] + 1 / weights[1:-1] + (1 - lean) ** 2 / weights[2:])
    return bool(misses.any() and trends.spread(x[1:-1], misses))


def _correlation(pilot: Pilot) -> Finding | None:
    if not _roughly_correlated(pilot):
        return None
    scale = 1.0
    if (spare := len(pilot.y) - _MOST_POINTS) > 0:
        pilot, scale = pilot.part(slice(spare // 2, spare // 2 + _MOST_POINTS))
    height, (length, share) = pilot.coloured
    tied = len(pilot.y) / len(np.unique(pilot.places))
    near = np.exp(-spacing(pilot.design) / length)
    excess = 1 + share * (tied * (1 + near) / (1 - near) - 1)
    if height - pilot.white[0] < _CORRELATED - share * near or excess < _LEAST_EXCESS:
        return None
    local = _one_feature(pilot)
    if local.white[0] > height and local.coloured[0] - local.white[0] < _CORRELATED:
        return None
    length = min(length, (longest := pilot.longest()) / 2)
    near = share * np.exp(-spacing(pilot.design) / length)
    evidence = f"it correlates at about {near:.2f} from one x to the next"
    evidence += f", and at {share:.2f} at the same x" * (tied > 1.2)
    return Finding(evidence, (Memory(length * scale, share), longest * scale))


def _one_feature(pilot: Pilot) -> Pilot:
    """With a curve that bends more freely in one stretch, where that fits independent noise best.

    A sharp peak or a step would otherwise pass for noise that is correlated throughout.
    """
    count, order = len(pilot.y), pilot.design.order
    y, pace = pilot.y[order], 1.0 if pilot.design.pace is None else pilot.design.pace
    strays = (y - ndimage.median_filter(y, min(count // 3, 301), mode="nearest")) ** 2
    trials = []
    for width in (0.03, 0.06, 0.12):
        sums = ndimage.uniform_filter1d(strays * pilot.weights[order], int(width * count) | 1)
        near = np.exp(-(((pilot.design.place - pilot.places[sums.argmax()]) / width) ** 2))
        trials += [pilot.design._replace(pace=pace * (1 + x * near)) for x in (100, 3000)]
    return max((replace(pilot, design=x) for x in trials), key=lambda x: x.white[0])


def bends_instead(
    design: Design, y: np.ndarray, weights: np.ndarray, pace: np.ndarray, cost: float
) -> bool:
    """Whether a curve with that pace, whose prior has that cost, beats correlated noise alone."""
    if len(y) > _MOST_POINTS:
        return False
    even, local = Pilot(design, y, weights), Pilot(design._replace(pace=pace), y, weights)
    with computing_in("float64"):
        return (
            max(local.white[0], local.coloured[0] - _CORRELATED) > even.coloured[0] + cost + _UNEVEN
        )


def _roughly_correlated(pilot: Pilot) -> bool:
    """(y - r y') / (1 - r), with y' the value before, has independent noise if r is right.

    It lies about nearly the same curve at (x - r x') / (1 - r). Tied points count by their means,
    which must not scatter more than the points do. Long series are judged on two stretches.
    """
    design, place = pilot.design, pilot.places
    first = np.flatnonzero(np.append(True, np.diff(place) > 0))
    if len(first) < _LEAST_POINTS:
        return False
    weights, values = pilot.weights[design.order], pilot.y[design.order] - design.line_at(place)
    totals = np.add.reduceat(weights, first)
    means = np.add.reduceat(weights * values, first) / totals
    count = min(-(-len(first) // _STRETCH), 2)
    gaps = np.diff(place[first]) / spacing(design)
    kept = [np.full(len(gaps), r) for r in _CORRELATIONS]
    kept += [r ** np.maximum(gaps, 1e-6) for r in _ACROSS_A_GAP if gaps.std() > 0.2]
    gain, between = np.zeros(len(kept)), []
    for start in np.linspace(0, max(len(first) - _STRETCH, 0), count).astype(int):
        part = slice(start, stop := min(start + _STRETCH, start + len(first) // count))
        own = place[first][part], means[part], totals[part]
        fits = [_best_fit(*own, r[start : stop - 1]) for r in kept]
        gain, between = gain + [x[0] for x in fits], [*between, fits[0][1]]
    # A strong correlation that is merely not ruled out is worth a look too.
    if np.any(gain - gain[0] > _WORTH_A_LOOK - 4 * np.array([r.mean() for r in kept]) ** 2):
        return True
    repeats = len(place) - len(first)
    within = weights @ (values - np.repeat(means, np.diff(first, append=len(place)))) ** 2
    if repeats < 5 or not within:
        return False
    return bool(
        fdtrc(min(len(first), _STRETCH), repeats, np.mean(between) * repeats / within) < CLEAR
    )


def _best_fit(
    place: np.ndarray, values: np.ndarray, weights: np.ndarray, r: np.ndarray
) -> tuple[float, float]:
    """The height, and the noise's variance there."""
    place = (place - place[0]) / (place[-1] - place[0])
    place, values = ((x[1:] - r * x[:-1]) / (1 - r) for x in (place, values))
    order, count, weights = np.argsort(place), len(place), weights[1:] * (1 - r) / (1 + r)
    nodes = Nodes(np.append(np.diff(place[order]), 0.0), values[order], weights[order])
    penalties = weights.sum() * np.exp(np.linspace(interpolating(nodes, weights.sum()), 0, 64))
    log_det, misfit = passes.terms(nodes, penalties)
    height = -(log_det + (count - 2) * np.log(np.maximum(misfit, 1e-300))) / 2
    # Less the two values' worth that the free line takes.
    volume = (np.log(weights) / 2 - np.log(1 - r)).sum() + 2 * np.log(1 - r).mean()
    return height.max() + volume, misfit[height.argmax()] / (count - 2)
