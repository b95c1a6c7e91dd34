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

MOST_TAILS = 16
_NEWTON_STEPS, _MOST_LOG_CHANGE = 40, 5.0


class Guide(NamedTuple):
    """Each area's likelihood is about Normal(atom | place, precision), near the position `origin`.

    The place, and the log of the precision, change linearly with the position. With `tails`, the
    rows take it as Student's t of one degree of freedom fewer; `MOST_TAILS` stands for a Normal.
    """

    origin: Any
    place: Any
    precision: Any
    place_slopes: Any
    log_precision_slopes: Any
    tails: Any = None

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

    def newton(_: Any, carry: Any) -> Any:
        """A step that turns back halves the reach, since a heavy tail has no curvature to go by."""
        (atoms, reach, last), (slope, curvature) = carry, derivatives(position, carry[0])
        step = (slope - (atoms - loc) / scale**2) / (jnp.maximum(curvature, 0) + scale**-2)
        reach = jnp.where(step * last < 0, reach / 2, reach)
        step = jnp.clip(jnp.nan_to_num(step), -reach, reach)
        return atoms + step, reach, step

    mode = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (loc * ones, scale * ones, 0 * ones))[0]
    first_slope, precision = derivatives(position, mode)

    def nearby(position: Any) -> tuple[Any, Any]:
        atoms = mode + (derivatives(position, mode)[0] - first_slope) / precision
        slope, curvature = derivatives(position, atoms)
        return atoms + slope / curvature, jnp.log(curvature)

    slopes = (x.T for x in jax.jacfwd(nearby)(position))
    fields = mode + first_slope / precision, precision, *slopes
    usable = (precision * scale**2 > 1e-6) & jnp.isfinite(sum(fields)).all(0)
    return Guide(position, *(jnp.where(usable, x, 0) for x in fields))


def with_tails(view: View, found: Guide) -> Guide:
    """Those that fall as far as the typical area's likelihood does, on its steeper side."""
    free, far = State(found.origin, {}), 5.0
    sd = jnp.where(found.precision > 0, found.precision, jnp.nan) ** -0.5
    below, top, above = (view.apart(free, found.place + x * sd).areas for x in (-far, 0, far))
    fall, choices = jnp.nanmedian(top - jnp.minimum(below, above)), jnp.arange(2, MOST_TAILS)
    misses = jnp.abs(choices / 2 * jnp.log1p(far**2 / choices) - fall)
    return found._replace(tails=jnp.where(fall < 0.7 * far**2 / 2, 2 + misses.argmin(), MOST_TAILS))


def quadratic(view: View, position: Any) -> tuple[Any, Any]:
    """As `Guide.at`, but exact at any position, for a likelihood that is Gaussian in the atom."""
    slope, precision = _derivatives(view, position, jnp.zeros(view.graph.areas, position.dtype))
    return precision, slope / jnp.where(precision > 0, precision, 1)


def _derivatives(view: View, position: Any, atoms: Any) -> tuple[Any, Any]:
    """The slope of each area's log likelihood in its atom, and minus its curvature.

    The atoms move by turns up and down, so that a constraint on their sum does not undo it.
    """
    signs = (-jnp.ones_like(atoms)) ** jnp.arange(len(atoms))

    def slope(x: Any) -> Any:
        return jax.jvp(lambda x: view.apart(State(position, {}), x).areas, (x,), (signs,))[1]

    first, second = jax.jvp(slope, (atoms,), (signs,))
    return signs * first, -second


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

    def refresh(self, key: Any, state: State, atoms: Any, chosen: Any = True) -> tuple[Any, Any]:
        """New atoms, accepted cluster by cluster, and the claimed change in the log density."""
        mean, sd = self.conditional(state.position)
        first, second = jax.random.split(key)
        kick, choice = jax.random.normal(first, (2, len(atoms)))
        # Half the steps are a random walk, which frees an atom from where the guide is wrong.
        walks, widest = choice < 0, self.view.at(State(state.position, {})).parameters["scale"]
        stride = sd * (widest / sd) ** jnp.minimum(-choice / 2, 1)
        proposed = jnp.where(walks, atoms + stride * kick, mean + sd * kick)

        def guided(atoms: Any) -> Any:
            return jnp.where(self.leads & ~walks, -(((atoms - mean) / sd) ** 2) / 2, 0)

        def score(atoms: Any) -> Any:
            terms = self.view.apart(state, atoms[self.heads])
            return self._totals(terms.areas) + self.own_priors(terms) - guided(atoms)

        proposed = jnp.where(self.leads & chosen, proposed, atoms)
        new, claimed = entrywise(second, atoms, proposed, score)
        return new[self.heads], claimed + (guided(new) - guided(atoms)).sum()

    def _totals(self, values: Any) -> Any:
        return jax.ops.segment_sum(values, self.heads, len(self.heads))
