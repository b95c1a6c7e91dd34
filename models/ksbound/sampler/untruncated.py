"""A stand-in for the sticks, knots and labels: a race of rows, which needs no truncation.

It has no counterpart among the model's sites, so it cannot be corrected. Every other prior, and
the likelihood, are the model's own. Each sweep checks that the likelihood is what it assumed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ....inference.kernels import Collapsed, Move, State
from ....inference.tracing import hoisted
from ..maths.colours import Layout
from ..maths.race import Censored, Race
from .atoms import MOST_TAILS, Clusters, Guide, heads_of, quadratic
from .focus import Focus
from .left_out import rivals
from .reshuffle import Setting, reshuffle
from .view import Terms, View


class Course(NamedTuple):
    """While it is `early`, rows follow the guide alone.

    Clusters from the prior can lie so far in the guide's tails that every way out is refused.
    """

    layout: Layout
    focus: Focus | None
    early: Any


class Untruncated:
    """It holds the `rows`, and by area the `blocks` that they give and those blocks' `atoms`."""

    log_joint = None

    def __init__(self, view: View, guide: Guide, course: Course, exact: bool) -> None:
        """`exact` says that the likelihood is Gaussian in the atoms, so rows need no correction."""
        self._course, self._exact, layout = course, exact, course.layout
        self._view, self._guide, self._layout, self._race = view, guide, layout, Race.of(layout)
        roles = view.roles
        self.moves: dict[str, Move] = {roles.atoms: self._atoms, roles.labels: self._rows}

    def report(self, state: State) -> dict[str, Any]:
        sites, atoms = self._as_sites(state).sites, self._view.roles.atoms
        sites |= {atoms: sites[atoms][: self._view.graph.areas]}  # no label is higher
        if not self._view.roles.compared:
            return sites
        race, alpha = self._race, self._view.at(State(state.position, {})).parameters["second"]

        def draw(key: Any) -> Any:
            keys = race.redrawn(key, state.held["rows"], alpha)
            return race.block(keys[self._layout.entries].min(1))

        return sites | rivals(draw, state.held["blocks"], race.length, state)

    def start(self, key: Any, position: Any) -> State:
        race, keys = self._race, jax.random.split(key)
        alpha = self._view.at(State(position, {})).parameters["second"]
        rows = race.draw(keys[0], alpha)
        earliest = race.keys(rows, *race.by_area(rows))[self._layout.entries].min(1)
        held = {"rows": rows, "blocks": race.block(earliest)}
        return State(position, held | {"atoms": self._clusters(held).draw(keys[1], position)})

    def _clusters(self, held: dict[str, Any]) -> Clusters:
        return Clusters(self._view, self._guide, heads_of(held["blocks"], self._race.length))

    def _as_sites(self, state: State) -> Terms:
        """The model where each cluster's label is its first area."""
        labels, graph = self._clusters(state.held).heads, self._view.graph
        atoms = jnp.zeros(graph.sticks + graph.areas).at[labels].set(state.held["atoms"])
        return self._view.at(State(state.position, {"labels": labels, "atoms": atoms}))

    def _atoms(self, key: Any, state: State) -> tuple[State, Any]:
        free = State(state.position, {})
        atoms = self._clusters(state.held).refresh(key, free, state.held["atoms"])[0]
        return State(state.position, state.held | {"atoms": atoms}), 0.0

    def _rows(self, key: Any, state: State) -> tuple[State, Any]:
        free = State(state.position, {})
        prior, position = self._view.at(free).parameters, state.position
        precision, place = (
            quadratic(self._view, position) if self._exact else self._guide.at(position)
        )
        loc, scale = prior["loc"], prior["scale"]
        precision, place = precision * scale**2, (place - loc) / scale
        atoms, tails, weight = (state.held["atoms"] - loc) / scale, self._guide.tails, 1.0

        def guided(atoms: Any) -> Any:
            square = precision * (atoms - place) ** 2
            if tails is not None:
                square = jnp.where(tails < MOST_TAILS, tails * jnp.log1p(square / tails), square)
            return -square / 2

        def misfit(atoms: Any) -> Any:
            return self._view.apart(free, loc + scale * atoms).areas - guided(atoms)

        if tails is not None:  # Student's t is a mixture of Normals, and each area draws its own
            key, own = jax.random.split(key)
            squares = jax.random.normal(own, (len(atoms), MOST_TAILS)) ** 2
            drawn = squares @ (jnp.arange(MOST_TAILS) < tails)
            weight = drawn / (tails + precision * (atoms - place) ** 2)
            weight = jnp.where(tails < MOST_TAILS, weight, 1)
        guide = jnp.stack([weight * precision, weight * precision * place], 1)
        guide = jnp.pad(guide, ((0, 1), (0, 0)))
        layout, focus, early = self._course
        checked = None if self._exact else hoisted(misfit, atoms)
        setting = Setting(layout, focus, prior["second"], guide, checked, early)
        rows, field = reshuffle(key, setting, state.held["rows"], atoms)
        held = {"rows": rows, "blocks": field.blocks, "atoms": loc + scale * field.atoms}
        new = State(state.position, held)
        assumed = guided(field.atoms) + (misfit(atoms) if self._exact else field.misfit)
        return new, jnp.abs(self._as_sites(new).areas - assumed).max()

    def collapse(self, state: State) -> Collapsed:
        race, layout, held = self._race, self._layout, state.held
        clusters, rows = self._clusters(held), held["rows"]
        follow = clusters.carried(State(state.position, {}), held["atoms"])
        joined = rows.gap[race.row_start] + race.by_rank(rows.gap)[0]
        joined = jnp.append(joined[held["blocks"]], 0)[layout.area.ravel()]
        horizon = jax.ops.segment_max(joined, race.row_start, race.length)[race.row_start]
        censored = Censored(race, rows, horizon * (1 + 1e-12))

        def log_density(position: Any) -> Any:
            _, terms, volume = follow(position)
            own = terms.rest + terms.areas.sum() + clusters.own_priors(terms).sum() + volume
            return own + censored.log_likelihood(terms.parameters["second"])

        def restore(key: Any, position: Any) -> tuple[State, Any]:
            atoms, terms, _ = follow(position)
            rows = censored.redraw(key, terms.parameters["second"])
            return State(position, held | {"rows": rows, "atoms": atoms}), 0.0

        return Collapsed(log_density, restore)
