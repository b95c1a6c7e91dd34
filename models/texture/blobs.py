"""The prior on patches of any shape: a label for each cell of pixels, under a Potts prior."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...inference.arrays import pytree
from .maths.tables import pooled

__all__ = ["Blobs"]

_COUPLING = {2: 0.55, 3: 0.55}
_TENSION = 0.45  # what a unit of outline then costs, with its roughness summed out
OUTSIDE, CORE, BEYOND = -1, -2, -3  # the last entries of an extended array
_FIXED = 0, 1, -1  # their spins
_FORGETTING, _REACH = 2000, 6  # sweeps; cells


def ties(axes: int) -> tuple[np.ndarray, np.ndarray]:
    """The steps to a cell's neighbours, and their weights. Only an image has diagonal ones."""
    steps = np.array([*itertools.product((-1, 0, 1), repeat=axes)])
    lengths = np.linalg.norm(steps, axis=1)
    kept = (lengths > 0) & ((lengths == 1) | (axes < 3))
    return steps[kept], 1 / lengths[kept]


@pytree
class Blobs:
    """Neighbours that differ cost `coupling`, divided by their distance.

    A patch is a vector of spins: 1 for a cell inside it, and -1 for one outside. Only cells near a
    first `guess` are free. They come in equal groups, within which none are neighbours.

    pressure: what a cell gains by lying inside. It offsets the pull of the outline's curvature,
        which would shrink a faint patch.
    cells: each pixel's, or `OUTSIDE` or `CORE` where it is fixed.
    neighbours: by group, tie and cell. Those that are `BEYOND` the image pull neither way.
    free: false for the cells that only fill up a group.
    """

    coupling: Any
    pressure: Any
    cells: Any
    neighbours: Any
    free: Any
    guess: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells.shape

    def mask(self, spins: Any) -> Any:
        return extended(spins)[self.cells] > 0

    def _pull(self, spins: Any, neighbours: Any) -> Any:
        """What the cells gain in log weight by lying inside, from spins that are extended."""
        weights = ties(self.cells.ndim)[1].tolist()
        around = (
            spins.at[x].get(mode="promise_in_bounds") for x in jnp.moveaxis(neighbours, -2, 0)
        )
        return self.coupling * sum(a * b for a, b in zip(weights, around, strict=True))

    def log_weight(self, spins: Any) -> Any:
        """Up to a constant. A tie between two free cells is met from both of its ends."""
        pulls = self._pull(extended(spins / 2), self.neighbours).ravel()
        return jnp.sum(spins * (pulls + self.pressure)) / 2

    def swept(self, key: Any, spins: Any, field: Any, sweeps: int) -> Any:
        """After Gibbs sweeps, if each cell gains its `field` in log likelihood by lying inside."""
        groups, _, size = self.neighbours.shape
        field = jnp.where(self.free, field + self.pressure, -jnp.inf)
        field = field.reshape(groups, size).astype(jnp.float32)
        neighbours = jnp.asarray(self.neighbours)

        def update(index: Any, carry: Any) -> Any:
            own, group = carry[0], index % groups
            chance = jax.nn.sigmoid(
                field[group] + self._pull(own, neighbours[group]).astype(own.dtype)
            )
            new = jnp.where(carry[1][index] < chance, 1, -1).astype(own.dtype)
            return jax.lax.dynamic_update_slice(own, new, [group * size]), carry[1]

        chances = jax.random.uniform(key, (sweeps * groups, size), jnp.float32)
        start = extended(spins).astype(jnp.float32), chances
        return jax.lax.fori_loop(0, len(chances), update, start)[0][: len(spins)].astype(
            spins.dtype
        )

    def tidied(self, spins: Any) -> Any:
        """Without the specks and pinholes that a Potts prior scatters everywhere.

        Those are the cells that depart from the guess, with no path to one that does not.
        """
        nearest = self.neighbours[:, ties(self.cells.ndim)[1] == 1].swapaxes(0, 1)
        own = spins.astype(np.int8)

        def spread(_: Any, linked: Any) -> Any:
            around = extended(linked)
            joins = sum(around.at[x.ravel()].get(mode="promise_in_bounds") == own for x in nearest)
            return jnp.where(joins > 0, own, linked)

        linked = jax.lax.fori_loop(0, _REACH, spread, own * (spins == self.guess))
        return jnp.where(linked != 0, own, -own)

    def tidied_mask(self, mask: Any) -> Any:
        spins = extended(-jnp.ones_like(self.guess)).at[self.cells].set(2 * mask - 1)
        return self.mask(self.tidied(spins[: len(self.guess)]))

    def sample(self, key: Any) -> Any:
        """A mask, after so many sweeps that the guess is forgotten."""

        def step(spins: Any, key: Any) -> Any:
            return self.swept(key, spins, 0.0, 1), None

        keys = jax.random.split(key, _FORGETTING)
        return self.mask(jax.lax.scan(step, jnp.asarray(self.guess), keys)[0])


def extended(spins: Any) -> Any:
    return jnp.append(spins, np.array(_FIXED, spins.dtype))


def make_blobs(guess: np.ndarray, free: np.ndarray, side: int, shape: tuple[int, ...]) -> Blobs:
    """From masks of cells with that side. Sizes are rounded up, so that programs are shared."""
    places, axes = np.argwhere(free), free.ndim
    groups = places % 2 @ 2 ** np.arange(axes)
    counts = np.bincount(groups, minlength=2**axes)
    size = min(x for k in range(30) for x in (2 << k, 3 << k) if x >= counts.max())
    numbers = np.where(guess, CORE, OUTSIDE).astype(np.int32)
    for group, count in enumerate(counts):
        numbers[tuple(places[groups == group].T)] = group * size + np.arange(count)
    steps, total = ties(axes)[0], size * len(counts)
    padded = np.pad(numbers, 1, constant_values=BEYOND)
    neighbours, spins = np.full((total, len(steps)), BEYOND, np.int32), np.full(total, -1.0)
    neighbours[numbers[free]] = padded[tuple(np.moveaxis(places[:, None] + 1 + steps, -1, 0))]
    neighbours = (neighbours % (total + len(_FIXED))).reshape(len(counts), size, -1).swapaxes(1, 2)
    spins[numbers[free & guess]] = 1
    used = np.isin(np.arange(total), numbers[free])
    # A ball with this outline has that radius, and a curvature of (axes - 1) / radius.
    radius = (max(outline_length(guess), 8) / {2: 8, 3: 6 * np.pi}[axes]) ** (1 / (axes - 1))
    prior = np.array([_COUPLING[axes], _TENSION * (axes - 1) / radius])
    return Blobs(prior[0], prior[1], enlarged(numbers, side, shape), neighbours, used, spins)


def outline_length(mask: np.ndarray) -> int:
    """The faces between a pixel inside and one outside."""
    return sum(int(np.diff(mask, axis=axis).sum()) for axis in range(mask.ndim))


def enlarged(cells: np.ndarray, side: int, shape: tuple[int, ...]) -> np.ndarray:
    """Each pixel gets its cell's value."""
    return cells[np.ix_(*(np.arange(n) // side for n in shape))]


def mostly(mask: np.ndarray, side: int) -> np.ndarray:
    """The cells that are at least half covered."""
    return 2 * pooled(mask * 1, side) >= pooled(np.ones(mask.shape), side)
