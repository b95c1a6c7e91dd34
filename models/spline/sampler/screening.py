"""The sampler of a latent curve. Among many points it reads them only once for each draw.

A trajectory then follows a quadratic in place of the likelihood, and the model's own density
accepts or refuses its end. So the posterior is the model's, however poor the quadratic. Among
very many points the quadratic is so near that it stands in, and is only checked on the draws.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ....inference.fitting import whole_problem
from ....inference.kernels import Collapsed, State, Sweep, normal_mean
from ....inference.problems import Plan, Problem, Start
from ....inference.results import Draws
from ....inference.settings import Settings
from ....inference.tracing import (
    BoundModel,
    Coordinates,
    Program,
    bound,
    hoisted,
    log_terms,
    traced,
)
from .latent import Pilot

PLAN = Plan(warmup=300, draws=1000, growth=1.5, keep=4000, trimmed=True, judged=2000, guided=True)
_SCREENED = PLAN._replace(warmup=120, draws=250, growth=1.3, stretch=50, large=True)
_LEAST_POINTS, _MOST_OTHERS = 2000, 30  # the latter, of the likelihood's own coordinates
_LEAST_ALONE, _TRIALS = 100_000, 24
_MOST_STRAY, _UNSEEN = 0.6, 0.2  # the sd of the quadratic's error, in nats


class Quadratic(NamedTuple):
    """In the coefficients, and the entries `own` of the other sites' position."""

    centre: Any
    slope: Any
    curvature: Any
    own: Any


def latent_problem(target: BoundModel, name: str, found: Pilot, settings: Settings) -> Problem:
    if len(found.data.y) >= _LEAST_POINTS and (problem := _screened(target, name, found, settings)):
        return problem
    plan = PLAN._replace(tiny=len(found.data.y) < 500 and found.data.basis.size <= 64)
    return whole_problem(target, settings, found.hints, plan, "hmc", 8)


def _screened(target: BoundModel, name: str, found: Pilot, settings: Settings) -> Problem | None:
    coordinates, hints = Coordinates.of(target, found.hints), found.hints
    if not (quadratic := _quadratic(found, np.asarray(hints.start[name]))):
        return None
    centre, spread = coordinates.centre, coordinates.spread
    exact = traced(_density, coordinates, name, None, at=centre)
    rough = traced(_density, coordinates, name, quadratic, at=centre)
    trials = centre + 1.3 * spread * np.random.default_rng(0).standard_normal(
        (_TRIALS, len(centre))
    )
    stray = np.std(exact.map(trials, most=1) - rough.map(trials, most=1)) / 1.3**3
    if not stray < _MOST_STRAY:
        return None
    alone = len(found.data.y) >= _LEAST_ALONE and stray < _UNSEEN / 2
    kernel = Sweep(bound(Screened, rough if alone else exact, rough), settings.kernel or "hmc", 8)
    start = Start.of(coordinates)._replace(reach=np.float64(1.5))
    check = partial(_strayed, name, quadratic) if alone else None
    return Problem(
        kernel, start, coordinates.report(), _SCREENED, coordinates, settings, objection=check
    )


def _strayed(name: str, quadratic: Quadratic, problem: Problem, draws: Draws) -> str | None:
    """The sd of the log density's error bounds the shift of any mean, in posterior sds."""
    each = {x: draws.sites[x] for x in problem.coordinates.target.names("latent")}
    some = {
        n: x.reshape(-1, *x.shape[2:])[:: -(-math.prod(x.shape[:2]) // 40)] for n, x in each.items()
    }
    error = traced(
        _error, problem.coordinates, name, quadratic, at={n: x[0] for n, x in some.items()}
    )
    if (stray := error.map(some, most=1).std()) < _UNSEEN:
        return None
    return (
        f"Not converged: the quadratic that stood in for the likelihood errs by {stray:.2g} nats."
    )


def _error(coordinates: Coordinates, name: str, quadratic: Quadratic, sites: Any) -> Any:
    position = coordinates.position(coordinates.target.trace(sites))
    return _density(coordinates, name, None, position) - _density(
        coordinates, name, quadratic, position
    )


def _quadratic(found: Pilot, mean: np.ndarray) -> Quadratic | None:
    """The pilot's Gaussian, with differences of its slopes along the likelihood's own sites."""
    basis, seen, here = found.data.basis, found.seen, found.look(found.position)
    if len(own := np.flatnonzero(here["pull"])) > _MOST_OTHERS:
        return None
    rows = np.zeros((len(own), len(mean) + len(own)))
    for row, k in zip(rows, own, strict=True):
        there = found.look(found.position + 1e-5 * (np.arange(len(found.position)) == k))
        pull = basis.shapes.T @ (basis.splines.T @ normal_mean(here["slopes"] - there["slopes"]))
        row[:] = np.append(pull, (here["pull"] - there["pull"])[own]) / 1e-5
    curvature = np.block([[seen.gram, rows[:, : len(mean)].T], [rows]])
    slope = np.append(seen.pull - seen.gram @ mean, here["pull"][own])
    return Quadratic(np.append(mean, found.position[own]), slope, curvature, own)


def _density(
    coordinates: Coordinates, name: str, quadratic: Quadratic | None, position: Any
) -> Any:
    (trace, volume), target = coordinates.trace(position), coordinates.target
    roles = ("latent", "factor") if quadratic else ("latent", "factor", "observed")
    total = volume + sum(jnp.sum(log_terms(trace[x])) for x in target.names(*roles))
    if not quadratic:
        return total
    place = coordinates.places(name)
    others = jnp.concatenate([position[: place.start], position[place.stop :]])
    away = jnp.concatenate([trace[name]["value"], others[quadratic.own]]) - quadratic.centre
    return total + away @ (quadratic.slope - quadratic.curvature @ away / 2)


class Screened:
    """The blocks of a sweep without moves, whose Hamiltonian step sees only the `rough` density."""

    def __init__(self, exact: Program, rough: Program) -> None:
        self._exact, self._rough = (hoisted(x, x.code.point[0]) for x in (exact, rough))
        self.moves = {}

    def log_joint(self, state: State) -> Any:
        return self._exact(state.position)

    def start(self, key: Any, position: Any) -> State:
        return State(position, ())

    def collapse(self, state: State) -> Collapsed:
        def restore(key: Any, position: Any) -> tuple[State, Any]:
            return State(position, ()), self._rough(position) - self._rough(state.position)

        return Collapsed(self._rough, restore)

    def report(self, state: State) -> dict[str, Any]:
        return {"position": state.position}
