"""Labels on a graph whose neighbours tend to agree, and exact Gibbs moves of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ....inference.arrays import pytree, static
from ...graphs import adjacency

KINDS, KINDS_IN_TIME = 8, 12
# The nats for differing from all neighbours, and more for each factor of e in the periods. Among
# many of those, some area's chance ups and downs would otherwise earn a path of their own.
AROUND, LASTING = 7.0, 3.0
_BURNT, _PRIOR_SWEEPS, _SIMULATED = 30, 300, 1000  # sweeps, sweeps, areas


@pytree
class Ties:
    """Each of the `edges` costs its `strength` in log probability, if its ends' labels differ.

    colours: the areas in equal groups, within which none are neighbours.
    places, others, pulls: by colour, its areas' ties: the place in the group, the other end, and
        the strength. Fillers have none.
    """

    edges: Any
    strength: Any
    colours: Any
    places: Any
    others: Any
    pulls: Any
    areas: int = static()
    kinds: int = static()

    def log_weight(self, labels: Any) -> Any:
        first, second = (jnp.take(labels, end, -1) for end in self.edges.T)
        return -jnp.sum(self.strength * (first != second), -1)

    def agreement(self, labels: Any) -> Any:
        """By area and kind: the strength of its ties to neighbours of that kind."""
        own, other = self.edges.T.ravel(), self.edges[:, ::-1].T.ravel()
        pulls = jnp.tile(self.strength, 2)
        return _tally(own, labels[other], pulls, self.areas, self.kinds)

    def singly(self, key: Any, labels: Any, table: Any) -> Any:
        """Each area given its neighbours. The `table` has log likelihoods by area and kind."""

        def step(labels: Any, part: Any) -> Any:
            areas, places, others, pulls, key = part
            around = _tally(places, labels[others], pulls, len(areas), self.kinds)
            return labels.at[areas].set(choose(key, table[areas] + around), mode="drop"), None

        keys = jax.random.split(key, len(self.colours))
        parts = self.colours, self.places, self.others, self.pulls, keys
        return jax.lax.scan(step, labels, parts)[0]

    def grown(self, key: Any, labels: Any, free: Any) -> Any:
        """Clusters grow along random bonds between `free` areas that agree. One area names each."""
        a, b = self.edges.T
        bonded = jax.random.uniform(key, a.shape, np.float32) < -jnp.expm1(-self.strength)
        bonded &= free[a] & free[b] & (labels[a] == labels[b])
        return _components(a, jnp.where(bonded, b, a), self.areas)

    def jointly(self, key: Any, labels: Any, table: Any, free: Any) -> Any:
        """Swendsen and Wang's move, of the `free` areas given the rest: a label a cluster."""
        (a, b), keys = self.edges.T, jax.random.split(key)
        roots, rim = self.grown(keys[0], labels, free), self.strength * (free[a] != free[b])
        inner, outer = jnp.where(free[a], a, b), jnp.where(free[a], b, a)
        totals = _tally(roots[inner], labels[outer], rim, self.areas, self.kinds)
        return jnp.where(free, choose(keys[1], totals.at[roots].add(table))[roots], labels)

    def blurred(self, values: Any, steps: Any) -> Any:
        """So many times, each area takes the mean of its own value and its neighbours'."""
        a, b = self.edges.T
        sizes = jnp.ones_like(values).at[self.edges.ravel()].add(1)
        return jax.lax.fori_loop(
            0, steps, lambda _, x: x.at[a].add(x[b]).at[b].add(x[a]) / sizes, values
        )


def _tally(rows: Any, kinds: Any, weights: Any, count: int, width: int) -> Any:
    flat = jnp.zeros(count * width, np.float32)
    return flat.at[rows * width + kinds].add(weights.astype(np.float32)).reshape(count, width)


def choose(key: Any, scores: Any) -> Any:
    """A column of each row, in proportion to the exponential of its score."""
    chances = jax.random.uniform(key, scores.shape[:1], np.float32)
    weights = jnp.exp((scores - scores.max(1, keepdims=True)).astype(np.float32))
    totals = jnp.matmul(weights, np.tri(scores.shape[1], dtype=np.float32).T, precision="highest")
    return jnp.sum(totals[:, :-1] <= chances[:, None] * totals[:, -1:], 1, dtype=np.int32)


def _components(a: Any, b: Any, count: int) -> Any:
    """For each area, one that stands for all that those pairs link it to."""

    def link(carry: Any) -> Any:
        roots, first, second = carry
        roots = roots.at[jnp.maximum(first, second)].min(jnp.minimum(first, second))
        for _ in range(3):
            roots = roots[roots]
        return roots, roots[a], roots[b]

    start = jnp.arange(count, dtype=np.int32), a, b
    return jax.lax.while_loop(lambda x: jnp.any(x[1] != x[2]), link, start)[0]


def make_ties(edges: np.ndarray, areas: int, periods: int) -> Ties:
    """An area with many edges shares its strength out among them."""
    degrees = np.bincount(edges.ravel())[edges]
    strength = AROUND / np.sqrt(np.maximum(degrees, 4).prod(1))
    strength += LASTING * np.log(periods) / degrees.min(1)
    colours, kinds = _colours(adjacency(edges, areas)), KINDS if periods == 1 else KINDS_IN_TIME
    own, other, both = edges.T.ravel(), edges[:, ::-1].T.ravel(), np.tile(strength, 2)
    groups = [np.flatnonzero(colours == colour) for colour in np.unique(colours)]
    ties = [np.flatnonzero(colours[own] == colour) for colour in np.unique(colours)]
    places = [np.searchsorted(group, own[x]) for group, x in zip(groups, ties, strict=True)]
    ends = _rows(groups, areas), _rows(places), _rows([other[x] for x in ties])
    layout: Any = [*(x.astype(np.int32) for x in ends), _rows([both[x] for x in ties])]
    return Ties(edges.astype(np.int32), strength, *layout, areas=areas, kinds=kinds)


def _rows(parts: list[np.ndarray], filler: int = 0) -> np.ndarray:
    width = max(map(len, parts))
    return np.array([np.pad(x, (0, width - len(x)), constant_values=filler) for x in parts])


def _colours(near: Any) -> np.ndarray:
    """Each area takes the least used colour that its neighbours allow, so that groups are even."""
    colours, used = np.full(near.shape[0], -1), [0, 0]
    for area in np.argsort(-np.diff(near.indptr), kind="stable"):
        taken = set(colours[near.indices[near.indptr[area] : near.indptr[area + 1]]].tolist())
        colour = min(set(range(len(used))) - taken, key=used.__getitem__, default=len(used))
        used += [0] * (colour == len(used))
        colours[area], used[colour] = colour, used[colour] + 1
    return colours


def prior_differences(ties: Ties) -> np.ndarray:
    """Each edge's prior probability of two labels, by simulation on copies of the map."""
    rng, copies = np.random.default_rng(0), -(-_SIMULATED // ties.areas)
    a, b = np.vstack([ties.edges + k * ties.areas for k in range(copies)]).T
    count, bonds = copies * ties.areas, np.tile(-np.expm1(-ties.strength), copies)
    labels, apart = np.zeros(count, int), np.zeros(len(a))
    for sweep in range(-_BURNT, _PRIOR_SWEEPS):
        kept = (labels[a] == labels[b]) & (rng.random(len(a)) < bonds)
        graph = sp.coo_array((np.ones(kept.sum()), (a[kept], b[kept])), (count, count))
        roots = connected_components(graph, directed=False)[1]
        labels = rng.integers(ties.kinds, size=count)[roots]
        apart += (roots[a] != roots[b]) * (sweep >= 0)
    return apart.reshape(copies, -1).mean(0) / _PRIOR_SWEEPS * (1 - 1 / ties.kinds)
