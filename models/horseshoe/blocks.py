"""The three samplers' parts of a sweep.

collapsed: NUTS with the field integrated out, then an exact draw of the field.
gibbs: a draw of the field, then NUTS with the whitened field held.
nuts: NUTS on every site, for a model whose field has no Gaussian conditional.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from ...inference.moves import Collapsed, Move, State
from ...inference.tracing import Snapshot, hoisted
from . import banded, checkerboard
from .checkerboard import Reduced
from .conditional import Conditional

# In posterior standard deviations, for the whole field together. Only the first is an error.
DRAW_TOLERANCE, _MEAN_TOLERANCE = 0.05, 0.5


class Operands(NamedTuple):
    density: Any
    report: Any
    graph: Any = None
    bands: Any = None


class Held(NamedTuple):
    """`assumed` is the log density by the conditional; `mean` is the solver's, at the position."""

    field: Any
    assumed: Any
    mean: Any = ()


class _WithField:
    def __init__(self, conditional: Conditional, report: Snapshot, operands: Operands) -> None:
        self._conditional, self._report, self._operands = conditional, report, operands
        self.moves: Mapping[str, Move] = {}
        self.log_joint: Callable[[State], Any] | None = lambda state: conditional.log_joint(
            state.position, state.held.field, operands.density
        )
        self._at = hoisted(
            lambda position: conditional.at(position, operands.graph, operands.density),
            conditional.point[0],
        )

    def report(self, state: State) -> dict[str, Any]:
        return self._report((state.position, state.held.field), self._operands.report)


def _claim(old: State, position: Any, held: Held) -> tuple[State, Any]:
    """Each move is reversible for the assumed density, so it claims the change in that."""
    return State(position, held), held.assumed - old.held.assumed


class Integrated(_WithField):
    def start(self, key: Any, position: Any) -> State:
        zero = jnp.zeros(self._operands.graph.shape, position.dtype)
        return State(position, Held(zero, self._at(position)[0]))

    def collapse(self, state: State) -> Collapsed:
        bands = self._operands.bands

        def log_density(position: Any) -> Any:
            constant, gaussian = self._at(position)
            return constant + banded.log_integral(bands, gaussian)

        def restore(key: Any, position: Any) -> tuple[State, Any]:
            constant, gaussian = self._at(position)
            field = banded.draw(key, bands, gaussian)
            return _claim(state, position, Held(field, constant + gaussian.exponent(field)))

        return Collapsed(log_density, restore)


class Whitened(_WithField):
    def __init__(self, conditional: Conditional, report: Snapshot, operands: Operands) -> None:
        super().__init__(conditional, report, operands)
        self._real = jnp.float32 if conditional.steady else conditional.point[0].dtype
        self.moves = {"field": self._redraw}

    def start(self, key: Any, position: Any) -> State:
        constant, gaussian = self._at(position)
        mean = Reduced(gaussian, self._real).mean(_MEAN_TOLERANCE)
        return State(position, Held(jnp.zeros_like(gaussian.shift), constant, mean))

    def _redraw(self, key: Any, state: State) -> tuple[State, Any]:
        constant, gaussian = self._at(state.position)
        field = Reduced(gaussian, self._real).draw(key, DRAW_TOLERANCE)
        held = state.held._replace(field=field, assumed=constant + gaussian.exponent(field))
        return _claim(state, state.position, held)

    def collapse(self, state: State) -> Collapsed:
        here = Reduced(self._at(state.position)[1], self._real)
        white = here.whiten(state.held.field, state.held.mean)

        def log_density(position: Any) -> Any:
            constant, gaussian = self._at(position)
            return constant + checkerboard.log_density(gaussian, white, self._real, _MEAN_TOLERANCE)

        def restore(key: Any, position: Any) -> tuple[State, Any]:
            constant, gaussian = self._at(position)
            there = Reduced(gaussian, self._real)
            mean = there.mean(_MEAN_TOLERANCE)
            field = there.colour(white, mean)
            return _claim(state, position, Held(field, constant + gaussian.exponent(field), mean))

        return Collapsed(log_density, restore)


class Plain:
    def __init__(self, density: Snapshot, report: Snapshot, operands: Operands) -> None:
        self._density, self._report, self._operands = density, report, operands
        self.moves: Mapping[str, Move] = {}
        self.log_joint: Callable[[State], Any] | None = None

    def start(self, key: Any, position: Any) -> State:
        return State(position, ())

    def collapse(self, state: State) -> Collapsed:
        return Collapsed(
            lambda position: self._density(position, self._operands.density),
            lambda key, position: (State(position, ()), 0.0),
        )

    def report(self, state: State) -> dict[str, Any]:
        return self._report(state.position, self._operands.report)
