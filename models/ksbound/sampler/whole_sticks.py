"""Move whole sticks, with the labels summed out. Under strong data, single labels hardly move.

An area's likelihood is a mixture over the sticks in turn. So a pass along them can judge a change
to one, or to the order of two, from what comes before and what comes after. Each pass runs forwards
or backwards at random, which makes it reversible.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from ....inference.kernels import State
from ..sticks import StickLabels
from .view import View

MOST_AREAS = 400  # since the cost is quadratic
_PASSES = 6
_SWAPS, _FRESH, _SHIFTS = 0.4, 0.6, 0.6  # of passes; of other steps; of the remaining steps
_INFORMED = 0.85  # the share of new atoms that suit their knot's data


class Sticks(NamedTuple):
    """By area, `take` is the chance of taking the stick, and `fit` the likelihood at its atom."""

    size: Any
    knot: Any
    atom: Any
    take: Any
    fit: Any

    def before(self, later: Any) -> Any:
        """Each area's likelihood, given that of passing this stick."""
        return self.take * self.fit + (1 - self.take) * later


def _where(condition: Any, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


class WholeSticks:
    def __init__(self, view: View, state: State, own: tuple[Any, Any]) -> None:
        """`own` has the mean and sd of each area's atom, if it were alone."""
        self._own = own
        self._view, self._state, self._graph, held = view, state, view.graph, state.held
        self._count = count = min(view.graph.areas, view.graph.sticks)  # later ones stay
        given = view.at(state).parameters
        both = (jnp.broadcast_to(given[x], view.graph.sticks) for x in ("first", "second"))
        self._first, self._second = (x[:count] for x in both)
        self._now = view.apart(state, held["atoms"][held["labels"]]).areas

    def _fit(self, atoms: Any) -> Any:
        """Over that at the area's present atom."""
        gain = self._view.apart(self._state, atoms + 0 * self._now).areas - self._now
        return jnp.exp(jnp.minimum(gain, 0.8 * jnp.log(jnp.finfo(gain.dtype).max)))

    def _sticks(self, size: Any, knot: Any, atom: Any) -> Sticks:
        near = (self._graph.members[knot][..., None] == jnp.arange(self._graph.areas)).any(1)
        return Sticks(size, knot, atom, near * size[:, None], jax.vmap(self._fit)(atom))

    def move(self, key: Any) -> State:
        (position, held), count, keys = self._state, self._count, jax.random.split(key, 3)
        later = StickLabels(self._graph, held["sticks"].at[:count].set(0), held["knots"])
        late = jnp.where(held["labels"] < count, later.sample(keys[0]), held["labels"])
        last, roles = self._fit(held["atoms"][late]), ("sticks", "knots", "atoms")

        def again(index: Any, sticks: Sticks) -> Sticks:
            return self._pass(jax.random.fold_in(keys[1], index), sticks, last)

        found = self._sticks(*(held[role][:count] for role in roles))
        found = jax.lax.fori_loop(0, _PASSES, again, found)
        _, (before, _) = _ends(found, last)
        passed = before[-1] + jnp.prod(1 - found.take, 0) * last
        label = (before[1:] < passed * jax.random.uniform(keys[2], last.shape)).sum(0)
        new = {role: held[role].at[:count].set(x) for role, x in zip(roles, found, strict=False)}
        labels = jnp.where(label < count, label, late).astype(late.dtype)
        return State(position, new | {"labels": labels})

    def _offers(self, key: Any, old: Sticks) -> tuple[Sticks, Any]:
        """A new stick, a knot beside the old one, or a new size; and the log ratio that it owes."""
        view, (position, held), count = self._view, self._state, self._count
        keys, members = jax.random.split(key, 4), self._graph.members
        kind, other, pick, chance = jax.random.uniform(keys[0], (4, count), old.size.dtype)
        fresh = kind < _FRESH
        drawn = {
            x: view.at(self._state, k).fresh[x] for x, k in (("knots", keys[1]), ("atoms", keys[3]))
        }
        shifts, degree = ~fresh & (other < _SHIFTS), (members < len(members)).sum(1)
        beside = members[old.knot, (pick * degree[old.knot]).astype(int)]
        knot = jnp.where(fresh, drawn["knots"][:count], jnp.where(shifts, beside, old.knot))
        # Kumaraswamy's distribution is near the Beta, and needs no loop.
        limits = jnp.finfo(old.size.dtype)
        size = (-jnp.expm1(jnp.log(chance) / self._second)) ** (1 / self._first)
        size = jnp.where(shifts, old.size, jnp.clip(size, limits.tiny, 1 - limits.eps))
        (mean, sd), noise = self._own, jax.random.normal(keys[2], (count,), size.dtype)
        atom = jnp.where(other < _INFORMED, mean[knot] + sd[knot] * noise, drawn["atoms"][:count])
        new = self._sticks(size, knot, jnp.where(fresh, atom, old.atom))

        def weight(x: Sticks) -> Any:
            own = {"knots": x.knot, "atoms": x.atom}
            own = {role: held[role].at[:count].set(values) for role, values in own.items()}
            priors = {n: y[:count] for n, y in view.at(State(position, held | own)).priors.items()}
            informed = norm.logpdf(x.atom, mean[x.knot], sd[x.knot]) - priors["atoms"]
            excess = jnp.log1p(-x.size) - jnp.log(-jnp.expm1(self._first * jnp.log(x.size)))
            drawn = (self._second - 1) * excess
            drawn -= fresh * jnp.logaddexp(np.log(_INFORMED) + informed, np.log(1 - _INFORMED))
            return jnp.where(shifts, priors["knots"] - jnp.log(degree[x.knot]), drawn)

        return new, weight(new) - weight(old)

    def _pass(self, key: Any, sticks: Sticks, last: Any) -> Sticks:
        """Step j sees the sticks j and j + 1, and swaps them or changes the first."""
        keys = jax.random.split(key, 3)
        forwards, swaps = jax.random.uniform(keys[0], (2,)) < jnp.array([0.5, _SWAPS])
        offers, owed = jax.lax.cond(
            swaps, lambda: (sticks, 0 * sticks.size), lambda: self._offers(keys[1], sticks)
        )
        after, (before, left) = _ends(sticks, last)
        luck = jnp.log(jax.random.uniform(keys[2], owed.shape, owed.dtype)) - owed
        powers = jnp.diff(self._first), jnp.diff(self._second)

        def step(carry: Any, index: Any) -> Any:
            (held, done, rest), j = carry, jnp.where(forwards, index, self._count - 2 - index)
            met, offer = jax.tree.map(lambda x: x[j + forwards], sticks), _at(offers, j)
            old = _where(forwards, (held, met), (met, held))
            new = _where(swaps, old[::-1], (offer, old[1]))
            ends = _where(forwards, (done, rest, after[j + 2]), (before[j], left[j], done))
            new_fit, old_fit = (
                ends[0] + ends[1] * a.before(b.before(ends[2])) for a, b in (new, old)
            )
            a, b = old[0].size, old[1].size
            gain = powers[0][j] * jnp.log(a / b) + powers[1][j] * jnp.log((1 - a) / (1 - b))
            gain = jnp.log(new_fit / old_fit).sum() + jnp.where(swaps, gain, 0)
            pair = _where(luck[j] < gain, new, old)
            out, held = _where(forwards, pair, pair[::-1])
            done = jnp.where(forwards, done + rest * out.take * out.fit, out.before(done))
            return (held, done, rest * (1 - out.take)), out

        start = _at(sticks, jnp.where(forwards, 0, -1)), jnp.where(forwards, 0, last), 1 + 0 * last
        (held, *_), found = jax.lax.scan(step, start, jnp.arange(self._count - 1))
        found = jax.tree.map(lambda x, end: jnp.concatenate([x, end[None]]), found, held)
        return _where(forwards, found, jax.tree.map(lambda x: x[::-1], found))


def _at(sticks: Sticks, index: Any) -> Sticks:
    return jax.tree.map(lambda x: x[index], sticks)


def _ends(sticks: Sticks, last: Any) -> tuple[Any, tuple[Any, Any]]:
    """By stick and area: the likelihood from there on; that before, and the chance that is left."""

    def back(later: Any, stick: Sticks) -> Any:
        return (stick.before(later),) * 2

    def on(carry: Any, stick: Sticks) -> Any:
        return ((carry[0] + carry[1] * stick.take * stick.fit, carry[1] * (1 - stick.take)),) * 2

    start, after = (0 * last, 1 + 0 * last), jax.lax.scan(back, last, sticks, reverse=True)[1]
    both = zip(start, jax.lax.scan(on, start, sticks)[1], strict=True)
    before, left = (jnp.concatenate([first[None], x]) for first, x in both)
    return jnp.concatenate([after, last[None]]), (before, left)
