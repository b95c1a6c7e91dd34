"""The clusters' atoms: carried along while NUTS moves, and drawn anew in between.

Both use a Gaussian guide to each area's likelihood, which is taken from the model by automatic
differentiation. A poor guide costs speed and nothing else.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ....inference.kernels import State, entrywise
from .view import Terms, View

_NEWTON_STEPS, _MOST_LOG_CHANGE = 40, 5.0


class Guide(NamedTuple):
    """Each area's likelihood is about Normal(atom | place, precision), near the position `origin`.

    The place, and the log of the precision, change linearly with the position.
    """

    origin: Any
    place: Any
    precision: Any
    place_slopes: Any
    log_precision_slopes: Any

    def at(self, position: Any) -> tuple[Any, Any]:
        """The precision, and the place."""
        step = position - self.origin
        change = jnp.clip(step @ self.log_precision_slopes, -_MOST_LOG_CHANGE, _MOST_LOG_CHANGE)
        return self.precision * jnp.exp(change), self.place + step @ self.place_slopes


def guide(view: View, position: Any) -> Guide:
    """By expanding the likelihood about the mode that each area would have on its own."""
    ones = jnp.ones(view.graph.areas, position.dtype)
    prior = view.at(State(position, {})).parameters
    loc, scale = prior["loc"], prior["scale"]

    derivatives = jax.jit(partial(_derivatives, view))

    def newton(_: Any, atoms: Any) -> Any:
        slope, curvature = derivatives(position, atoms)
        step = (slope - (atoms - loc) / scale**2) / (jnp.maximum(curvature, 0) + scale**-2)
        return atoms + jnp.clip(jnp.nan_to_num(step), -scale, scale)

    mode = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, loc * ones)
    first_slope, precision = derivatives(position, mode)

    def nearby(position: Any) -> tuple[Any, Any]:
        atoms = mode + (derivatives(position, mode)[0] - first_slope) / precision
        slope, curvature = derivatives(position, atoms)
        return atoms + slope / curvature, jnp.log(curvature)

    slopes = (x.T for x in jax.jacfwd(nearby)(position))
    fields = mode + first_slope / precision, precision, *slopes
    usable = (precision * scale**2 > 1e-6) & jnp.isfinite(sum(fields)).all(0)
    return Guide(position, *(jnp.where(usable, x, 0) for x in fields))


def quadratic(view: View, position: Any) -> tuple[Any, Any]:
    """As `Guide.at`, but exact at any position, for a likelihood that is Gaussian in the atom."""
    slope, precision = _derivatives(view, position, jnp.zeros(view.graph.areas, position.dtype))
    return precision, slope / jnp.where(precision > 0, precision, 1)


def _derivatives(view: View, position: Any, atoms: Any) -> tuple[Any, Any]:
    """The slope of each area's log likelihood in its atom, and minus its curvature."""
    ones = (jnp.ones_like(atoms),)

    def slope(x: Any) -> Any:
        return jax.jvp(lambda x: view.apart(State(position, {}), x).areas, (x,), ones)[1]

    first, second = jax.jvp(slope, (atoms,), ones)
    return first, -second


def heads_of(labels: Any, count: int) -> Any:
    """For each area, the first area with the same label. Labels are below `count`."""
    areas = jnp.arange(len(labels), dtype=jnp.int32)
    return jax.ops.segment_min(areas, labels, count)[labels]


class Clusters(NamedTuple):
    """A partition, by each area's `heads`. `atoms` always has an entry for each area."""

    view: View
    guide: Guide
    heads: Any

    @property
    def leads(self) -> Any:
        return self.heads == jnp.arange(len(self.heads))

    def conditional(self, position: Any) -> tuple[Any, Any]:
        """The mean and standard deviation of each area's atom, as the guide has them."""
        prior = self.view.at(State(position, {})).parameters
        precision, place = self.guide.at(position)
        sums = self._totals(jnp.stack([precision, precision * (place - prior["loc"])], 1))
        precision, shift = sums[self.heads].T
        variance = 1 / (precision + prior["scale"] ** -2)
        return prior["loc"] + shift * variance, jnp.sqrt(variance)

    def draw(self, key: Any, position: Any) -> Any:
        mean, sd = self.conditional(position)
        return mean + sd * jax.random.normal(key, mean.shape)[self.heads]

    def own_priors(self, terms: Terms) -> Any:
        """Each cluster's, at its head, from the terms of `View.apart`."""
        return jnp.where(self.leads, terms.priors["atoms"][self.view.graph.sticks :], 0)

    def carried(self, state: State, atoms: Any) -> Callable[[Any], tuple[Any, Terms, Any]]:
        """Keep the atoms' standard scores as the position changes, so that they hardly hinder it.

        Gives `position -> (atoms, the model's terms there, log Jacobian)`.
        """
        mean, sd = self.conditional(state.position)
        scores = (atoms - mean) / sd

        def follow(position: Any) -> tuple[Any, Terms, Any]:
            mean, sd = self.conditional(position)
            atoms = mean + sd * scores
            terms = self.view.apart(State(position, state.held), atoms)
            return atoms, terms, jnp.where(self.leads, jnp.log(sd), 0).sum()

        return follow

    def refresh(self, key: Any, state: State, atoms: Any) -> tuple[Any, Any]:
        """New atoms, accepted cluster by cluster, and the claimed change in the log density."""
        mean, sd = self.conditional(state.position)
        first, second = jax.random.split(key)
        kick, choice = jax.random.normal(first, (2, len(atoms)))
        # Half the steps are short, which frees an atom from a tail that the guide underrates.
        memory, scores = jnp.where(choice > 0, 0.0, 0.9), (atoms - mean) / sd
        proposed = mean + sd * (memory * scores + jnp.sqrt(1 - memory**2) * kick)

        def guided(atoms: Any) -> Any:
            return jnp.where(self.leads, -(((atoms - mean) / sd) ** 2) / 2, 0)

        def score(atoms: Any) -> Any:
            terms = self.view.apart(state, atoms[self.heads])
            return self._totals(terms.areas) + self.own_priors(terms) - guided(atoms)

        new, claimed = entrywise(second, atoms, jnp.where(self.leads, proposed, atoms), score)
        return new[self.heads], claimed + (guided(new) - guided(atoms)).sum()

    def _totals(self, values: Any) -> Any:
        return jax.ops.segment_sum(values, self.heads, len(self.heads))
