"""A sweep: the region moves, and then BlackJAX moves the textures.

BlackJAX sees the textures' sites in standard scores under their conjugate posterior in the region.
Those scores hardly depend on the region, so it can move far while they are held.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....inference.kernels import Collapsed, Move, State
from ..maths.tables import box, table_of
from ..mixture import PatchMixture
from .cells import Cells
from .conjugate import Sums
from .recognition import Reading, Terms
from .region_moves import wander

REGION = "region"
# The share of moves that hold the scores, by whether the innovations are normal. The others hold
# the sites' values.
_CARRYING = {True: 0.7, False: 0.15}


class Held(NamedTuple):
    """The sites, unconstrained, are `centre + root @ position`."""

    region: Any
    parts: Any
    centre: Any
    root: Any


class Textures(ABC):
    """All of a sweep but the region's move."""

    def __init__(self, reading: Reading, sums: Sums) -> None:
        self._reading, self._sums = reading, sums
        self.moves: Mapping[str, Move] = {REGION: self._move}

    @abstractmethod
    def _move(self, key: Any, state: State) -> tuple[State, Any]: ...

    def _pixels(self, region: Any) -> Any:
        """As the mixture takes it."""
        return region

    def _held(self, region: Any) -> Held:
        sums, size = self._sums, self._reading.terms.code.point[0].size
        parts = sums.split(region)
        centre, root = sums.posteriors(parts)
        chosen = np.zeros((size, len(centre)), centre.dtype)
        for pair in self._reading.carried:
            chosen[pair] = 1
        return Held(
            region, parts, chosen @ centre, chosen @ root @ chosen.T + np.diag(1 - chosen.sum(1))
        )

    def _terms(self, state: State) -> Terms:
        return self._reading.terms(_sites(state))

    def _mixture(self, terms: Terms) -> PatchMixture:
        return PatchMixture(terms.patch, terms.background, *self._reading.scene[1:])

    def log_joint(self, state: State) -> Any:
        terms, held, scene = self._terms(state), state.held, self._reading.scene
        if self._reading.normal:
            likelihood = self._sums.likelihood(held.parts, terms[1:])
        else:
            each = self._mixture(terms).log_densities(scene.image, self._pixels(held.region))
            likelihood = scene.weight * each.sum()
        return terms.rest + likelihood + scene.regions.log_weight(held.region) + _log_volume(held)

    def _rescored(self, state: State, held: Held) -> tuple[State, Any]:
        """The same sites in another region, and the change in their scores' log volume."""
        position = jnp.linalg.solve(held.root, _sites(state) - held.centre)
        return State(position, held), _log_volume(held) - _log_volume(state.held)

    def collapse(self, state: State) -> Collapsed:
        def log_density(position: Any) -> Any:
            return self.log_joint(State(position, state.held))

        def restore(key: Any, position: Any) -> tuple[State, Any]:
            return State(position, state.held), log_density(position) - log_density(state.position)

        return Collapsed(log_density, restore)

    def report(self, state: State) -> dict[str, Any]:
        return self._reading.report(_sites(state))


class Rectangle(Textures):
    def __init__(self, reading: Reading, sums: Sums, cells: Cells, peaks: Any) -> None:
        super().__init__(reading, sums)
        self._cells, self._peaks = cells, peaks

    def start(self, key: Any, position: Any) -> State:
        return State(position, self._held(self._peaks[0]))

    def _move(self, key: Any, state: State) -> tuple[State, Any]:
        (first, second), scene, sums = jax.random.split(key), self._reading.scene, self._sums
        carrying = jax.random.uniform(first) < _CARRYING[self._reading.normal]
        terms = self._terms(state)
        table = None if self._reading.normal else table_of(self._mixture(terms).ratios(scene.image))

        def score(regions: Any) -> Any:
            parts = sums.split(regions)
            held = sums.likelihood(parts, terms[1:]) if table is None else box(table, regions)
            return scene.regions.log_weight(regions) + jnp.where(
                carrying, sums.evidence(parts), held
            )

        region, change = wander(second, state.held.region, score, self._cells, self._peaks)
        moved, stretch = self._rescored(state, self._held(region))
        new = State(jnp.where(carrying, state.position, moved.position), moved.held)
        return new, change + jnp.where(carrying, 0, stretch)

    def report(self, state: State) -> dict[str, Any]:
        return super().report(state) | {REGION: state.held.region}


def _sites(state: State) -> Any:
    return state.held.centre + state.held.root @ state.position


def _log_volume(held: Held) -> Any:
    """The root is triangular, once its rows and columns are put in order."""
    return jnp.log(jnp.diag(held.root)).sum()
