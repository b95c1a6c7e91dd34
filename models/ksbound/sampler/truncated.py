"""Gibbs moves on the model's own sites, each corrected against the model's density."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import xlog1py

from ....inference.kernels import Collapsed, Move, State, correct, entrywise
from ..sticks import StickLabels, log_chance, private, tally
from .atoms import Clusters, Guide, heads_of
from .left_out import rivals
from .view import Terms, View
from .whole_sticks import MOST_AREAS, WholeSticks

_PARTS = 16


class Truncated:
    """While NUTS moves, sticks and unused atoms are integrated out, unless they are NUTS's own."""

    def __init__(self, view: View, guide: Guide | None, strong: bool) -> None:
        self._view, self._guide, self._graph, roles = view, guide, view.graph, view.roles
        moves: Any = {roles.labels: self._labels, roles.atoms: self._atoms}
        self._parts = min(_PARTS, view.graph.areas) if roles.coupled and not roles.shifted else 1
        if strong and roles.knots and self._parts == 1 and view.graph.areas <= MOST_AREAS:
            moves[roles.sticks] = self._whole_sticks
        moves = {n: partial(self._in_parts, x) if roles.coupled else x for n, x in moves.items()}
        moves = {roles.knots: self._knots} | moves
        self.moves: dict[str, Move] = {n: x for n, x in moves.items() if n in roles.held}

    def log_joint(self, state: State) -> Any:
        return self._view.at(state).total

    def report(self, state: State) -> dict[str, Any]:
        terms, count = self._view.at(state), self._graph.sticks + self._graph.areas
        if not self._view.roles.compared:
            return terms.sites
        return terms.sites | rivals(self._prior(terms).sample, state.held["labels"], count, state)

    def start(self, key: Any, position: Any) -> State:
        """Clusters from the prior, so that the chains start far apart."""
        keys = jax.random.split(key, 4)
        terms = self._view.at(State(position, {}), keys[0])
        held = terms.fresh | {"labels": private(self._graph)}
        if self._view.roles.sticks:
            none = jnp.zeros(self._graph.sticks, jnp.int32)
            held["sticks"] = self._draw_sticks(keys[1], terms, held["labels"], none, none)
        held["labels"] = self._prior(self._view.at(State(position, held))).sample(keys[2])
        if self._guide is not None:
            atoms = self._clusters(held).draw(keys[3], position)
            held["atoms"] = held["atoms"].at[held["labels"]].set(atoms)
        return State(position, held)

    def _prior(self, terms: Terms) -> StickLabels:
        return StickLabels(self._graph, terms.values["sticks"], terms.values["knots"])

    def _clusters(self, held: dict[str, Any]) -> Clusters:
        assert self._guide is not None
        count = self._graph.sticks + self._graph.areas
        return Clusters(self._view, self._guide, heads_of(held["labels"], count))

    def _knots(self, key: Any, state: State) -> tuple[State, Any]:
        """A taken stick tries a knot about its first area; any other tries any knot."""
        graph, labels, old = self._graph, state.held["labels"], state.held["knots"]
        terms, (choice, chance) = self._view.at(state), jax.random.uniform(key, (2, graph.sticks))
        took, passed = tally(graph, old, labels)
        member = (
            jnp.full(graph.sticks, graph.areas - 1)
            .at[labels]
            .min(jnp.arange(graph.areas), mode="drop")
        )
        choices = jnp.where(took > 0, (graph.members < graph.areas).sum(1)[member], graph.areas)
        index = jnp.minimum(choice * choices, choices - 1).astype(old.dtype)
        new = jnp.where(took > 0, graph.members[member, index * (took > 0)], index)

        still_took, now_passed = tally(graph, new, labels)
        moved = self._view.at(State(state.position, state.held | {"knots": new}))
        gain = moved.priors["knots"] - terms.priors["knots"]
        gain += xlog1py(now_passed - passed, -terms.values["sticks"])
        accept = (still_took == took) & (jnp.log(chance) < gain)
        held = state.held | {"knots": jnp.where(accept, new, old)}
        return State(state.position, held), jnp.where(accept, gain, 0).sum()

    def _whole_sticks(self, key: Any, state: State, *_: Any) -> tuple[State, Any]:
        def assumed(state: State) -> Any:
            terms, (labels, atoms) = self._view.at(state), map(state.held.get, ("labels", "atoms"))
            total = self._view.apart(state, atoms[labels]).areas.sum()
            return (
                total
                + self._prior(terms).log_prob(labels)
                + sum(map(jnp.sum, terms.priors.values()))
            )

        alone = self._clusters({"labels": private(self._graph)}).conditional(state.position)
        new = WholeSticks(self._view, state, alone).move(key)
        return new, assumed(new) - assumed(state)

    def _in_parts(self, move: Any, key: Any, state: State) -> tuple[State, Any]:
        """Where areas are coupled, a move is nearly right for a few, and the model corrects it."""
        areas, before = self._graph.areas, self.log_joint(state)

        def part(index: Any, carry: Any) -> Any:
            keys = jax.random.split(jax.random.fold_in(key, index), 3)
            chosen = jax.random.uniform(keys[0], (areas,)) < 1 / self._parts
            new, claimed = move(keys[1], carry[0], chosen)
            return correct(keys[2], carry[0], carry[1], new, self.log_joint(new), claimed)[:2]

        new, after = jax.lax.fori_loop(0, self._parts, part, (state, before))
        return new, after - before

    def _labels(self, key: Any, state: State, chosen: Any = True) -> tuple[State, Any]:
        """Labels from their prior, accepted area by area on the model's likelihood."""
        terms, old, keys = self._view.at(state), state.held["labels"], jax.random.split(key)
        prior = self._prior(terms)

        def score(labels: Any) -> Any:
            return self._view.apart(state, terms.values["atoms"][labels]).areas

        new, claimed = entrywise(keys[0], old, jnp.where(chosen, prior.sample(keys[1]), old), score)
        claimed += prior.log_prob(new) - prior.log_prob(old)
        return State(state.position, state.held | {"labels": new}), claimed

    def _atoms(self, key: Any, state: State, chosen: Any = True) -> tuple[State, Any]:
        labels, atoms = state.held["labels"], state.held["atoms"]
        new, claimed = self._clusters(state.held).refresh(key, state, atoms[labels], chosen)
        return State(state.position, state.held | {"atoms": atoms.at[labels].set(new)}), claimed

    def collapse(self, state: State) -> Collapsed:
        view, held = self._view, state.held
        if self._guide is None:

            def whole(position: Any) -> Any:
                return self.log_joint(State(position, held))

            return Collapsed(whole, lambda _, x: (State(x, held), whole(x) - whole(state.position)))

        labels, clusters = held["labels"], self._clusters(held)
        follow, before = clusters.carried(state, held["atoms"][labels]), view.at(state)
        took, passed = tally(self._graph, before.values["knots"], labels)
        unused = jnp.ones(len(held["atoms"]), bool).at[labels].set(False)

        def labels_given(terms: Terms) -> Any:
            return log_chance(terms.values["sticks"], took, passed)

        of_labels = self._without_sticks(before, took, passed) if "sticks" in held else labels_given

        def kept(terms: Terms) -> Any:
            return terms.rest + terms.areas.sum() + clusters.own_priors(terms).sum()

        def log_density(position: Any) -> Any:
            _, terms, volume = follow(position)
            return kept(terms) + volume + of_labels(terms)

        def assumed(state: State) -> Any:
            terms = view.at(state)
            spare = jnp.where(unused, terms.priors["atoms"], 0).sum()
            spare += jnp.sum(terms.priors.get("sticks", 0)) + labels_given(terms)
            return kept(view.apart(state, state.held["atoms"][labels])) + spare

        def restore(key: Any, position: Any) -> tuple[State, Any]:
            keys = jax.random.split(key)
            terms = view.at(State(position, held), keys[0])
            drawn = {"atoms": terms.fresh["atoms"].at[labels].set(follow(position)[0])}
            if "sticks" in held:
                drawn["sticks"] = self._draw_sticks(keys[1], terms, labels, took, passed)
            new = State(position, held | drawn)
            return new, assumed(new) - assumed(state)

        return Collapsed(log_density, restore)

    def _without_sticks(self, example: Terms, took: Any, passed: Any) -> Callable[[Terms], Any]:
        """The labels' log probability, Σ log B(c₁ + took, c₀ + passed) / B(c₁, c₀), as products."""
        steps = jnp.arange(self._graph.members.shape[1], dtype=jnp.int32)
        factors = jnp.stack([took, passed, took + passed])[:, None] > steps[:, None]
        if not any(example.parameters[name].shape for name in ("first", "second")):
            factors = factors.sum(2, keepdims=True, dtype=jnp.int32)

        def log_probability(terms: Terms) -> Any:
            first, second = terms.parameters["first"], terms.parameters["second"]
            bases = jnp.stack(jnp.broadcast_arrays(first, second, first + second)).reshape(3, 1, -1)
            return (factors * jnp.log(bases + steps[:, None])).sum((1, 2)) @ jnp.array([1, 1, -1])

        return log_probability

    def _draw_sticks(self, key: Any, terms: Terms, labels: Any, took: Any, passed: Any) -> Any:
        first, second = terms.parameters["first"], terms.parameters["second"] + passed
        if self._view.roles.unit_sticks:
            # -log(1 - V) is a sum of exponentials: one for the stick, and one for each taker.
            waits = jax.random.exponential(key, (len(took) + len(labels),))
            near = self._graph.members[jnp.asarray(terms.values["knots"])[labels]]
            around = jnp.append(labels, -1)[near]
            rank = ((around == labels[:, None]) & (near <= jnp.arange(len(labels))[:, None])).sum(1)
            each = waits[len(took) :] / (second[labels] + rank)
            sticks = -jnp.expm1(-(waits[: len(took)] / second).at[labels].add(each, mode="drop"))
        else:
            sticks = jax.random.beta(key, first + took, second)
        limits = jnp.finfo(sticks.dtype)
        return jnp.clip(sticks, limits.tiny, 1 - limits.eps)
