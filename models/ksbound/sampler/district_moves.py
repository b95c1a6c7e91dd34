"""The sweep for clusters of any size.

Each area's likelihood is guided by a Gaussian in its `predictor`. The predictors, and while NUTS
moves the atoms too, keep their standard scores under that guide, so that they hinder nothing. The
model's own densities decide every move, and a poor guide costs only speed.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

from ....inference.kernels import Collapsed, Move, State
from ....inference.tracing import Coordinates, Program, bare, hoisted, log_terms, pick, traced
from ..maths.paths import Paths, paths_given
from ..maths.potts import Ties, choose
from .recognition import area_terms

HELD, LEFT_OUT = ("labels", "atoms", "predictor"), "left out"
_MOST_BLURS, _PATCHWORKS, _LEAPS, _NODES = 12, 2, 3, 15


class Terms(NamedTuple):
    """The model at one state.

    total: the log joint density, with the position's Jacobian.
    areas, own: each area's log likelihood, and its predictor's log prior, period by period.
    centre, scatter: the predictors' prior. loc, spread: the atoms'.
    """

    total: Any
    areas: Any
    own: Any
    centre: Any
    scatter: Any
    loc: Any
    spread: Any
    sites: dict[str, Any]


def trace_terms(coordinates: Coordinates, observed: tuple[str, ...]) -> Program:
    shapes, real = coordinates.target.sites, coordinates.centre.dtype
    held = {n: np.zeros(shapes[n].shape, np.int32 if n == "labels" else real) for n in HELD}
    return traced(_terms, coordinates, observed, at=(coordinates.centre, held))


def _terms(coordinates: Coordinates, observed: tuple[str, ...], point: Any) -> Terms:
    (trace, volume), target = coordinates.trace(*point), coordinates.target
    total = sum(log_terms(trace[n]).sum() for n in target.names("latent", "observed", "factor"))
    own, atoms = (bare(trace[name]["fn"]) for name in ("predictor", "atoms"))
    zero = jnp.zeros_like(point[1]["predictor"])
    areas = sum((area_terms(trace[n]).reshape(len(zero), -1).sum(1) for n in observed), zero)
    priors = area_terms(trace["predictor"]), own.loc + zero, own.scale + zero[0]
    sites = pick(trace, target.names("latent", "deterministic"))
    loc, spread = (x + jnp.zeros_like(point[1]["atoms"]) for x in (atoms.loc, atoms.scale))
    return Terms(total + volume, areas, *priors, loc, spread, sites)


class Districts:
    """It holds the `labels`, the `atoms` and the predictors' standard `scores`."""

    log_joint = None

    def __init__(self, program: Program, ties: Ties, rough: Any, compared: bool) -> None:
        """The guide expands each likelihood about the `rough` predictor."""
        self._ties, self._compared = ties, compared
        self._model, (position, blank) = (
            hoisted(program, *program.code.point),
            program.code.point[0],
        )
        self._blank = {name: jnp.zeros(x.shape, x.dtype) for name, x in blank.items()}
        rough = rough.astype(position.dtype)

        def guide(position: Any) -> tuple[Any, Any]:
            slope = jax.grad(lambda x: self._at(position, predictor=x).areas.sum())
            first, second = jax.jvp(slope, (rough,), (jnp.ones_like(rough),))
            usable = (second < 0) & jnp.isfinite(first + second)
            return jnp.where(usable, -second, 0), jnp.where(usable, first - second * rough, 0)

        self._guide = hoisted(guide, position)
        self.moves: dict[str, Move] = {
            "atoms": self._atoms,
            "predictor": self._scores,
            "labels": self._labels,
        }

    def _at(self, position: Any, **held: Any) -> Terms:
        return self._model((position, self._blank | held))

    def _placed(self, state: State, **changed: Any) -> tuple[Terms, Any]:
        """The model where the predictors have their scores, and those predictors' scales."""
        held, (precision, shift) = state.held | changed, self._guide(state.position)
        given = {name: held[name] for name in ("labels", "atoms")}
        prior = self._at(state.position, **given)
        variance = prior.scatter**2 / (1 + precision * prior.scatter**2)
        own = variance * (shift - precision * prior.centre) + jnp.sqrt(variance) * held["scores"]
        return self._at(state.position, **given, predictor=prior.centre + own), jnp.sqrt(variance)

    def _by_node(self, state: State, **changed: Any) -> Any:
        """By period and area."""
        terms, scales = self._placed(state, **changed)
        return (terms.areas + terms.own + jnp.log(scales)).reshape(-1, self._ties.areas)

    def _table(self, state: State, **changed: Any) -> Any:
        """By kind, period and area."""
        every = jnp.arange(self._ties.kinds, dtype=np.int32)[:, None] + self._blank["labels"]
        return jax.vmap(lambda x: self._by_node(state, labels=x, **changed))(every)

    def _evidence(self, position: Any) -> tuple[Terms, Any]:
        """The guide's precision for each effect, and its mean times that; by period and area."""
        prior, (precision, shift) = self._at(position), self._guide(position)
        both = jnp.stack([precision, shift - precision * prior.centre])
        return prior, (both / (1 + precision * prior.scatter**2)).reshape(2, -1, self._ties.areas)

    def _conditional(self, position: Any, labels: Any) -> Paths:
        """The atoms' under the guide, without the predictors. Each acts from its period on."""
        prior, both = self._evidence(position)
        members = (labels[:, None] == jnp.arange(self._ties.kinds)).astype(both.dtype)
        weight, pull = jnp.matmul(both, members, precision="highest")
        return paths_given(prior.loc.T, prior.spread.T, weight, pull)

    def start(self, key: Any, position: Any) -> State:
        """Each area joins the likest of some random ones, which differ in their blurred data."""
        keys, (prior, both) = jax.random.split(key, self._ties.kinds + 1), self._evidence(position)
        weight, rest = jax.vmap(jax.vmap(partial(self._ties.blurred, steps=2)))(both)
        rest /= weight + prior.spread[0, 0] ** -2 / 4

        def seeded(nearest: Any, key: Any) -> Any:
            seed = jax.random.categorical(key, jnp.log(nearest + 1e-30))
            distances = jnp.sum((rest - rest[:, seed, None]) ** 2, 0)
            return jnp.minimum(nearest, distances), distances

        far = jnp.full_like(rest[0], 4 * jnp.sum(rest**2, 0).max())
        labels = jax.lax.scan(seeded, far, keys[1:])[1].argmin(0).astype(np.int32)
        scores = jax.random.normal(keys[0], (rest.size,), rest.dtype)
        atoms = self._conditional(position, labels).atoms(self._blank["atoms"])
        return State(position, {"labels": labels, "atoms": atoms, "scores": scores})

    def _atoms(self, key: Any, state: State) -> tuple[State, Any]:
        """A Langevin step, which at its full length is an exact draw if the guide is right."""
        paths, keys = self._conditional(state.position, state.held["labels"]), jax.random.split(key)
        old = paths.scores(state.held["atoms"])
        chance, length = jax.random.uniform(keys[0], (2,), old.dtype)
        step = jnp.minimum(0.02 + 2 * length**2, 1)
        width = jnp.sqrt(step * (2 - step))
        both = jax.value_and_grad(lambda x: self._placed(state, atoms=paths.atoms(x))[0].total)
        (before, slope), kick = both(old), jax.random.normal(keys[1], old.shape, old.dtype)
        after, back = both(new := old + step * slope + width * kick)
        undone = (old - new - step * back) / width
        taken = jnp.log(chance) < after - before + jnp.sum(kick**2 - undone**2) / 2
        return _with(state, atoms=jnp.where(taken, paths.atoms(new), state.held["atoms"])), 0.0

    def _scores(self, key: Any, state: State) -> tuple[State, Any]:
        """Most areas propose a fresh score. The others take a step, which leaves a heavy tail."""
        old, keys = state.held["scores"], jax.random.split(key)
        chance, choice = jax.random.uniform(keys[0], (2, len(old)), old.dtype)
        walks = choice < 0.25
        new = jax.random.normal(keys[1], old.shape, old.dtype) + walks * old
        gain = jnp.ravel(self._by_node(state, scores=new) - self._by_node(state))
        taken = jnp.log(chance) < gain + ~walks * (new**2 - old**2) / 2
        return _with(state, scores=jnp.where(taken, new, old)), 0.0

    def _labels(self, key: Any, state: State) -> tuple[State, Any]:
        """Whole clusters; then patches in which the data favour one label over another.

        The patches do not depend on the labels. They let a district arise or vanish at once.
        """
        ties, keys = self._ties, jax.random.split(key, _PATCHWORKS + 1)
        state, exact = self._regrouped(keys[0], state)
        table = jnp.nan_to_num(exact - exact.max(1, keepdims=True), nan=-1e4).clip(-1e4)
        table, old = table.astype(np.float32), state.held["labels"]

        def patched(labels: Any, key: Any) -> Any:
            keys = jax.random.split(key, 4)
            pair = jax.random.choice(keys[0], ties.kinds, (2,), replace=False)
            steps = jax.random.randint(keys[1], (), 1, _MOST_BLURS)
            free = ties.blurred(table[:, pair[0]] - table[:, pair[1]], steps) > 0
            return ties.singly(keys[2], ties.jointly(keys[3], labels, table, free), table), None

        moved = _with(state, labels=(new := jax.lax.scan(patched, old, keys[1:])[0]))
        ahead, behind = (jnp.take_along_axis(exact, x[:, None], 1)[:, 0] for x in (new, old))
        claimed = jnp.sum(ahead - behind) + ties.log_weight(new) - ties.log_weight(old)
        stray = self._placed(moved)[0].total - self._placed(state)[0].total - claimed
        return moved, jnp.abs(stray) + jnp.abs(behind - self._by_node(state).sum(0)).max()

    def _regrouped(self, key: Any, state: State) -> tuple[State, Any]:
        """With the clusters' labels summed out, atoms leap: beside another, or anywhere.

        That splits and merges kinds. Also gives the new table, by area and kind.
        """
        ties, keys = self._ties, jax.random.split(key, _LEAPS + 2)
        roots = ties.grown(keys[0], state.held["labels"], jnp.ones(ties.areas, bool))
        prior, (precision, _) = self._evidence(state.position)
        loc, spread = prior.loc[:, 0], prior.spread[:, 0]
        near = (precision.sum() / ties.kinds + spread**-2) ** -0.5 * np.array([[1], [4]], np.int32)

        def rest(atoms: Any) -> Any:
            terms = self._placed(state, atoms=atoms)[0]
            return terms.total - jnp.sum(terms.areas + terms.own)

        def leap(carry: Any, key: Any) -> Any:
            (atoms, table, totals), keys = carry, jax.random.split(key, 4)
            kind = jax.random.randint(keys[0], (), 0, ties.kinds, np.int32)
            own = jnp.arange(ties.kinds) == kind
            means = jnp.cumsum(atoms, 1).mean(1)
            places = jnp.where(own, loc, means - (means[kind] - atoms[kind, 0]))
            widths = jnp.where(own, spread, near)
            shares = jax.nn.log_softmax(jnp.log(jnp.where(own, 4, 1 + 0 * widths)), (0, 1))
            drawn = places + widths * jax.random.normal(keys[1], (), atoms.dtype)
            value = drawn.ravel()[jax.random.categorical(keys[2], shares.ravel())]
            new = atoms.at[kind, 0].set(value)
            row = self._by_node(state, atoms=new, labels=kind + self._blank["labels"]).sum(0)
            sums = jax.ops.segment_sum(row, roots, ties.areas)
            others = logsumexp(jnp.where(own[:, None], -jnp.inf, totals), 0)
            gain = jnp.sum(jnp.logaddexp(others, sums) - jnp.logaddexp(others, totals[kind]))
            ahead, back = (
                logsumexp(shares + norm.logpdf(x, places, widths)) for x in (value, atoms[kind, 0])
            )
            gain += rest(new) - rest(atoms) + back - ahead
            taken = jnp.log(jax.random.uniform(keys[3])) < gain
            moved = new, table.at[kind].set(row), totals.at[kind].set(sums)
            return jax.tree.map(partial(jnp.where, taken), moved, carry), None

        table = self._table(state).sum(1)
        start = state.held["atoms"], table, jax.ops.segment_sum(table.T, roots, ties.areas).T
        atoms, table, totals = jax.lax.scan(leap, start, keys[2:])[0]
        return _with(state, atoms=atoms, labels=choose(keys[1], totals.T)[roots]), table.T

    def collapse(self, state: State) -> Collapsed:
        labels = state.held["labels"]
        scores = self._conditional(state.position, labels).scores(state.held["atoms"])

        def follow(position: Any) -> tuple[State, Any]:
            paths = self._conditional(position, labels)
            return _with(State(position, state.held), atoms=paths.atoms(scores)), paths.log_volume

        def log_density(position: Any) -> Any:
            moved, volume = follow(position)
            terms, scales = self._placed(moved)
            return terms.total + volume + jnp.log(scales).sum()

        return Collapsed(log_density, lambda _, position: (follow(position)[0], 0.0))

    def report(self, state: State) -> dict[str, Any]:
        sites = self._placed(state)[0].sites
        return sites | ({LEFT_OUT: self._left_out(state)} if self._compared else {})

    def _left_out(self, state: State) -> Any:
        """Each response's density given the others, with its label and predictor integrated out."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        zero = self._blank["predictor"]
        each = jax.lax.map(lambda x: self._table(state, scores=x + zero), nodes.astype(zero.dtype))
        weights = (np.log(weights) + nodes**2 / 2).astype(zero.dtype)
        each = logsumexp(each + weights[:, None, None, None], 0)
        whole = each.sum(1, keepdims=True) + self._ties.agreement(state.held["labels"]).T[:, None]
        return jnp.ravel(logsumexp(whole, 0) - logsumexp(whole - each, 0))


def _with(state: State, **held: Any) -> State:
    return State(state.position, state.held | held)
