"""The two fast samplers' parts of a sweep.

collapsed: NUTS with the field integrated out, then an exact draw of the field.
gibbs: a draw of the field, then NUTS with the whitened field held.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ....inference.kernels import Collapsed, Flow, Move, State
from ....inference.tracing import Program, hoisted
from ..maths import banded_solver, checkerboard_solver
from ..maths.checkerboard_solver import Colours, Reduced
from .recognition import Conditional

DRAW_TOLERANCE = 0.05  # posterior standard deviations, for the whole field together


class Held(NamedTuple):
    """`assumed` is the log density by the conditional. `solved` is what is known at the position:
    the log density without the field, or else the field's `Whitening`.
    """

    field: Any
    assumed: Any
    solved: Any


class Whitening(NamedTuple):
    mean: Any
    white: Colours
    log_volume: Any


class _WithField:
    def __init__(self, conditional: Conditional, report: Program, bands: Any = None) -> None:
        self._conditional, self._report, self._bands = conditional, report, bands
        self._position = conditional.terms.code.point[0][0]  # its shape and type
        self._at = hoisted(conditional.at, self._position)
        self.moves: Mapping[str, Move] = {}

    def log_joint(self, state: State) -> Any:
        return self._conditional.log_joint(state.position, state.held.field)

    def report(self, state: State) -> dict[str, Any]:
        return self._report((state.position, state.held.field))


def _assumed(state: State) -> Any:
    return state.held.assumed


def _claim(old: State, position: Any, held: Held) -> tuple[State, Any]:
    """Each move is reversible for the assumed density, so it claims the change in that."""
    return State(position, held), held.assumed - old.held.assumed


class Integrated(_WithField):
    def _log_density(self, position: Any) -> Any:
        constant, gaussian = self._at(position)
        return constant + banded_solver.log_integral(self._bands, gaussian)

    def _drawn(self, key: Any, position: Any) -> Held:
        constant, gaussian = self._at(position)
        field, log_integral = banded_solver.draw(key, self._bands, gaussian)
        return Held(field, constant + gaussian.exponent(field), constant + log_integral)

    def start(self, key: Any, position: Any) -> State:
        constant, gaussian = self._at(position)
        integral = banded_solver.log_integral(self._bands, gaussian)
        return State(position, Held(jnp.zeros_like(gaussian.shift), constant, constant + integral))

    def collapse(self, state: State) -> Collapsed:
        return Collapsed(self._log_density, lambda key, x: _claim(state, x, self._drawn(key, x)))

    def flow(self, state: State) -> Flow:
        def land(key: Any, position: Any) -> tuple[State, Any]:
            new, claimed = _claim(state, position, self._drawn(key, position))
            return new, claimed - (new.held.solved - state.held.solved)

        return Flow(jax.grad(self._log_density), land, _assumed)


class Whitened(_WithField):
    def __init__(self, conditional: Conditional, report: Program) -> None:
        super().__init__(conditional, report)
        self._real = jnp.float32 if conditional.steady else self._position.dtype
        self.moves = {"field": self._redraw}

    def start(self, key: Any, position: Any) -> State:
        constant, gaussian = self._at(position)
        here, field = Reduced(gaussian, self._real), jnp.zeros_like(gaussian.shift)
        solved = Whitening(mean := here.mean(), here.whiten(field, mean), here.log_volume())
        return State(position, Held(field, constant, solved))

    def _redraw(self, key: Any, state: State) -> tuple[State, Any]:
        (constant, gaussian), solved = self._at(state.position), state.held.solved
        here = Reduced(gaussian, self._real)
        field = here.draw(key, DRAW_TOLERANCE)
        solved = solved._replace(white=here.whiten(field, solved.mean))
        return _claim(
            state, state.position, Held(field, constant + gaussian.exponent(field), solved)
        )

    def _carried(self, white: Colours, position: Any) -> Held:
        constant, gaussian = self._at(position)
        there = Reduced(gaussian, self._real)
        solved = Whitening(there.mean(), white, there.log_volume())
        field = there.colour(white, solved.mean)
        return Held(field, constant + gaussian.exponent(field), solved)

    def _log_density(self, at: Callable[[Any], Any], white: Colours, position: Any) -> Any:
        constant, gaussian = at(position)
        return constant + checkerboard_solver.log_density(gaussian, white, self._real)

    def collapse(self, state: State) -> Collapsed:
        white = state.held.solved.white
        return Collapsed(
            partial(self._log_density, self._at, white),
            lambda key, position: _claim(state, position, self._carried(white, position)),
        )

    def flow(self, state: State) -> Flow:
        (_, white, volume), at, real = state.held.solved, self._at, state.position.dtype
        if narrow := self._conditional.narrow:
            at, real = narrow.at, jnp.float32
        slope = jax.grad(partial(self._log_density, at, white))

        def land(key: Any, position: Any) -> tuple[State, Any]:
            held = self._carried(white, position)
            return State(position, held), volume - held.solved.log_volume

        return Flow(
            lambda position: slope(position.astype(real)).astype(position.dtype), land, _assumed
        )
