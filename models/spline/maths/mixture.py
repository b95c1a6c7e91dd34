"""The curve's posterior: a mixture of Gaussian processes, one for each penalty and noise."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg.lapack import dtbtrs  # pyright: ignore[reportAttributeAccessIssue]

from ..memory import Memory, remembered
from ..preparation.design import Design
from . import passes
from .blocked_filter import Nodes
from .passes import Moments

_MOST_COMPONENTS = 256
_FINEST_STEP = 0.125  # in log penalty; the error falls with the square of the step
_WIDEST_STEP = 1.5  # in log penalty; the mean then errs by about a hundredth of its sd
_STRAIGHT = 40.0  # total weight / penalty, at which the bend has a tenth of a degree of freedom


@dataclass(frozen=True)
class Mixture:
    """`penalty`, `noise`, `share` and the fields of any `memory` have an entry for each component.

    `values`, `weights` and `offset` are those of `NoisyCurve`, of shape (point,); or (component,
    point) if an edited model makes them vary. Call the methods inside a float64 scope.
    """

    design: Design
    penalty: np.ndarray
    noise: np.ndarray
    share: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    memory: Memory | None = None

    @property
    def varies(self) -> bool:
        return self.values.ndim == 2

    def own(self, column: np.ndarray, components: np.ndarray) -> np.ndarray:
        return column[components] if self.varies else column

    def nodes(self) -> Nodes:
        if not self.varies:
            return self.design.nodes(self.values - self.offset, self.weights)
        each = list(map(self.design.nodes, self.values - self.offset, self.weights))
        value, weight = (np.stack([x[k] for x in each]) for k in (1, 2))
        return each[0]._replace(value=value, weight=weight)

    def moments(self, at: np.ndarray) -> Iterator[tuple[np.ndarray, Moments]]:
        """Batches of components, with their moments at the places `at`."""
        line, slope = self.design.line_at(at), np.diff(self.design.line)
        for own, found in passes.moments(
            self.nodes(), self.design.places(), self.penalty, at, self.memory
        ):
            yield own, found._replace(value=found.value + line, slope=found.slope + slope)

    def freedom(self) -> np.ndarray:
        """Each component's degrees of freedom, from the slope of its log determinant."""
        nodes, found = self.nodes(), []
        for k, penalty in enumerate(self.penalty):
            value, weight = (self.own(x, np.array(k)) for x in (nodes.value, nodes.weight))
            own = nodes._replace(value=value, weight=weight)
            memory = self.memory and Memory(*(x[k] for x in self.memory))
            found.append(np.diff(passes.terms(own, penalty * np.exp([-0.01, 0.01]), memory, 2)[0]))
        return 2 - len(self.design.pins) - np.concatenate(found) / 0.02

    def left_out(self) -> np.ndarray:
        """Each point's log density given all the others, of shape (component, point)."""
        design = self.design
        node = np.argsort(design.order) + len(design.pins) // 2
        found = np.empty((len(self.penalty), len(node)))
        for own, moments in passes.moments(
            self.nodes(), design.places(), self.penalty, None, self.memory
        ):
            mean = (
                moments.value[:, node] + design.line_at(design.place) + self.own(self.offset, own)
            )
            fresh = 1 - self.memory.share[own, None] if self.memory else 1
            variance = moments.variance[:, node] + fresh / self.own(self.weights, own)
            variance *= self.noise[own, None] ** 2
            error = self.own(self.values, own) - mean
            found[own] = -(np.log(2 * np.pi * variance) + error**2 / variance) / 2
        return found

    def draw(self, at: np.ndarray, picks: "Picks", rng: Any) -> tuple[np.ndarray, np.ndarray]:
        """A joint draw of the curve and its slope for each pick, each of shape (pick, place)."""
        places, back = np.unique(at, return_inverse=True)
        value, slope = np.empty((2, len(picks.noise), len(places)))
        needed = np.unique(picks.component)
        part = self.subset(needed)
        for own, link, steps in passes.steps(
            part.nodes(), self.design.places(), part.penalty, places, part.memory
        ):
            roots = _roots(steps.covariance, len(steps.shift))
            for lane, component in enumerate(needed[own]):
                mine = np.flatnonzero(picks.component == component)
                gain, shift = ([x[lane] for x in field] for field in steps[:2])
                states = _walk(gain, shift, roots[:, :, lane], picks.noise[mine], rng)
                value[mine], slope[mine] = states[:, link, 0], states[:, link, 1]
        value += self.design.line_at(places)
        return value[:, back], slope[:, back] + np.diff(self.design.line)

    def errors(self, at: np.ndarray, components: np.ndarray, rng: Any) -> np.ndarray:
        """Noise of unit variance, of shape (component, place)."""
        white = rng.standard_normal((len(components), len(at)))
        if not self.memory:
            return white
        memory, kicks = (
            Memory(*(x[components] for x in self.memory)),
            rng.standard_normal(white.shape),
        )
        return np.asarray(jax.vmap(remembered, (None, 0, 0, 0))(at, memory, white, kicks))

    def subset(self, components: np.ndarray) -> "Mixture":
        scalars = {name: getattr(self, name)[components] for name in ("penalty", "noise", "share")}
        columns = {
            n: self.own(getattr(self, n), components) for n in ("values", "weights", "offset")
        }
        memory = self.memory and Memory(*(x[components] for x in self.memory))
        return replace(self, **scalars, **columns, memory=memory)

    def condensed(self, picks: int) -> tuple["Mixture", "Picks"]:
        """Few components with the same moments, and picks that stand for the whole equally.

        Each component costs a pass over the points, and the curve changes slowly with the penalty.
        So each penalty is shared between its two neighbours on a lattice. Where the noise's memory
        varies too, some of the picks become the components.
        """
        log_penalty = np.log(self.penalty)
        order = np.lexsort((self.noise, log_penalty.round(8)))  # rounding must not break ties
        below = np.cumsum(self.share[order])
        # Golden-ratio offsets keep the picks from falling in step with a grid's rows.
        spots = (np.arange(picks) + np.arange(1, picks + 1) * 0.6180339887 % 1) / picks
        chosen = order[np.searchsorted(below, spots * below[-1])]
        if self.varies:
            return self, Picks(chosen, self.noise[chosen])

        most = int(np.clip(1e6 / len(self.values), 5, _MOST_COMPONENTS))
        if self.memory and np.ptp(self.memory, axis=1).any():
            kept, count = np.unique(chosen[:: -(-picks // max(most, 64))], return_counts=True)
            component = np.resize(np.repeat(np.arange(len(kept)), count), picks)
            few = replace(self.subset(kept), share=count / count.sum())
            return few, Picks(component, few.noise[component])

        # A free curve that is all but straight changes ever more slowly, so the lattice thins out.
        few_passes = most < _MOST_COMPONENTS and not self.design.pinned
        floor = _STRAIGHT / self.weights.sum() * few_passes
        warped = -np.log(1 / self.penalty + floor)
        lattice = np.unique(warped.round(11))
        tail = 0.0 if most == _MOST_COMPONENTS else 1e-3
        if len(lattice) > (most := min(most, int(np.ptp(warped) / _FINEST_STEP) + 5)):
            ends = order[np.searchsorted(below, np.multiply([tail, 1 - tail], below[-1]))]
            low, high = warped[ends]
            lattice = np.linspace(low, high, max(most, int((high - low) / _WIDEST_STEP) + 2))
        along = np.interp(warped, lattice, np.arange(len(lattice)))
        sides = np.append(np.floor(along), np.ceil(along)).astype(int)
        parts = np.append(self.share * (1 - along % 1), self.share * (along % 1))
        share, power = (np.bincount(sides, parts * x) for x in (1, np.tile(self.noise**2, 2)))
        kept = np.flatnonzero(share)
        few = replace(
            self,
            penalty=1 / np.maximum(np.exp(-lattice[kept]) - floor, 1 / self.penalty.max()),
            noise=np.sqrt(power[kept] / share[kept]),
            share=share[kept] / share.sum(),
            memory=self.memory and Memory(*(np.full(len(kept), x[0]) for x in self.memory)),
        )
        return few, Picks(np.searchsorted(kept, along[chosen].round()), self.noise[chosen])


class Picks(NamedTuple):
    """Equally likely pairs of a mixture's component and a noise."""

    component: np.ndarray
    noise: np.ndarray


def _roots(covariance: Any, size: int) -> np.ndarray:
    """Upper Cholesky factors, of shape (state, state, ...), that allow a variance of zero."""
    rest = dict(
        zip(itertools.combinations_with_replacement(range(size), 2), covariance, strict=True)
    )
    roots = np.zeros((size, size, *covariance[0].shape))
    for k in reversed(range(size)):
        reach = [np.sqrt(np.maximum(rest[i, i], 0)) for i in range(k + 1)]
        sd = np.where(reach[k], reach[k], 1)
        roots[: k + 1, k] = [np.clip(rest[i, k] / sd, -x, x) for i, x in enumerate(reach)]
        rest = {(i, j): x - roots[i, k] * roots[j, k] for (i, j), x in rest.items() if j < k}
    return roots


def _walk(gain: Any, shift: Any, roots: np.ndarray, noise: np.ndarray, rng: Any) -> np.ndarray:
    """Draws of shape (noise, link, state). The chain's recursion is a banded triangular system."""
    size, links = len(shift), len(shift[0])
    kicks = rng.standard_normal((size, len(noise), links)) * noise[:, None]
    moves = np.empty((len(noise), links, size))
    for i in range(size):
        moves[..., i] = sum((roots[i, k] * kicks[k] for k in range(i, size)), shift[i])
    band = np.zeros((2 * size, size * links), order="F")
    for (i, j), entry in zip(np.ndindex(size, size), gain, strict=True):
        band[size + i - j, j:-size:size] = -entry[1:]
    flat = moves.reshape(len(noise), -1).T
    return dtbtrs(band, flat, uplo="L", diag="U", overwrite_b=True)[0].T.reshape(moves.shape)
