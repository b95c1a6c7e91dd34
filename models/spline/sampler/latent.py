"""Fit a curve that is sampled, under any likelihood for each point.

A Gaussian is fitted to the model's likelihood at each point. The sampler then moves in units of the
posterior that those would give at the current smoothness. That is only a change of coordinates.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.optimize import minimize

from ....inference.fitting import Binding, whole_problem
from ....inference.kernels import NODES, averaged, pointwise_gaussians
from ....inference.problems import Plan, Problem
from ....inference.settings import Settings
from ....inference.tracing import (
    BoundModel,
    Coordinates,
    Hints,
    examined,
    log_terms,
    traced,
    typical_value,
)
from ..curve import SmoothCurve
from ..maths.links import LINKS, line_prior
from ..maths.splines import FEWEST, Basis, Modes, Smoothed, is_enough, smoothed
from ..points import Points

PLAN = Plan(warmup=300, draws=1000, growth=1.5, keep=4000, trimmed=True, judged=2000, guided=True)
_MOST_ROUNDS = 20


class Site(NamedTuple):
    name: str
    link: str


def curve_site(target: BoundModel) -> Site | None:
    """The one latent site of exactly the type SmoothCurve, whatever its name."""
    found = examined(_curves, target).shapes
    return found[0] if len(found) == 1 else None


def _curves(target: BoundModel) -> list[Site]:
    trace = target.trace(typical_value)
    each = {name: trace[name]["fn"] for name in target.names("latent")}
    return [Site(name, fn.link) for name, fn in each.items() if type(fn) is SmoothCurve]


class Whitening(NamedTuple):
    """An anchor for the coefficients. `precision` only gives their shape."""

    precision: Any
    modes: Modes
    inverse: Any

    def transform(self, fn: SmoothCurve) -> Any:
        return _Colour(self, self.modes.precision(fn.smoothness), fn.line[0])


class _Colour(dist.transforms.Transform):
    domain = codomain = dist.constraints.real_vector  # pyright: ignore

    def __init__(self, anchor: Whitening, precision: Any, level: Any) -> None:
        self._anchor, self._precision, self._level = anchor, precision, level

    def __call__(self, x: Any) -> Any:
        modes = self._anchor.modes
        return self._level + modes.shapes @ (
            modes.shift / self._precision + x * self._precision**-0.5
        )

    def _inverse(self, y: Any) -> Any:
        centre = self._anchor.modes.shift / self._precision
        return (self._anchor.inverse @ (y - self._level) - centre) * self._precision**0.5

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return -jnp.log(self._precision).sum() / 2


class Pilot(NamedTuple):
    """The data with enough knots, the modes about the line's level, and where the sites start.

    is_short: whether even the most knots are too few for the curve.
    """

    data: Points
    modes: Modes
    hints: Hints
    is_short: bool


def _bound(coordinates: Coordinates, name: str, point: Any) -> dict[str, Any]:
    """The variational bound at a position of the other sites, and the points' Gaussians there."""
    position, mean, sd, modes = point

    def rest(position: Any, curve: Any) -> tuple[Any, Any]:
        trace, volume = coordinates.trace(position, {name: curve})
        terms = (jnp.sum(log_terms(x)) for x in trace.values() if x["type"] == "sample")
        sites = {site: trace[site]["value"] for site, _ in coordinates.shapes}
        return volume + sum(terms), (trace[name]["fn"].smoothness, sites)

    def height(position: Any) -> tuple[Any, Any]:
        each = jax.vmap(jax.value_and_grad(rest, 1, has_aux=True), (None, 0))
        (values, seen), slopes = each(position, mean + sd * np.array(NODES)[:, None])
        smoothness, sites = jax.tree.map(lambda x: x[0], seen)
        explained, log_det = modes.fit(smoothness, jnp)
        found = {"smoothness": smoothness, "sites": sites}
        found["gaussians"] = pointwise_gaussians(slopes, mean, sd)
        return averaged(values) + (explained - log_det) / 2, found

    (value, found), slope = jax.value_and_grad(height, has_aux=True)(position)
    return found | {"value": value, "slope": slope}


def _first_fit(data: Points, link: str) -> tuple[Smoothed, np.ndarray, np.ndarray]:
    """By least squares on the link's scale. Also gives the values and weights that it takes."""
    working = LINKS[link].working(data.y if link == "identity" else data.count, data.size)
    relative = 1 if data.relative_noise is None else data.relative_noise
    first = smoothed(data.place, working, weight := data.weights * data.trust / relative**2)
    if link == "logit":  # zeros and ones that never mix would pass for points without noise
        noise = max(first.dispersion, 4 / data.size.mean())
        first = first._replace(dispersion=noise, smoothness=np.float64(len(weight) / noise / 1e5))
        first = first._replace(freedom=6.0, basis=Basis.over(np.sort(data.place), FEWEST))
    return first, working, weight / first.dispersion


def pilot(data: Points, bind: Binding, site: Site) -> Pilot:
    """From a least-squares fit, by turns: the other sites, and then the points' Gaussians."""
    first, working, weight = _first_fit(data, site.link)
    level, scale = line_prior(site.link, data.y, data.size)
    shift, smoothness, size = weight * (working - level), first.smoothness, first.basis.size
    hints = Hints({"noise": np.sqrt(first.dispersion), "roughness": max(first.freedom - 1, 0.5)})
    target = bind(replace(data, basis=None))
    if target.names("latent") == [site.name]:
        coordinates = Coordinates(target, {}, {}, (), centre=np.zeros(0))
    else:
        coordinates = Coordinates.of(target, hints, [site.name])
    position, order, before = coordinates.centre, data.design.order, np.inf
    while True:
        basis = Basis.over(data.place[order], size, None if data.pace is None else data.pace[order])
        matrix, root, local = basis.matrix(data.place), basis.root(), basis.local(data.place)
        rounds = 0
        while True:
            modes = Modes.of(matrix, root, weight, shift, (0.0, scale))
            mean, sd = matrix @ modes.mean(smoothness), np.sqrt(modes.variance(smoothness, *local))
            point = level + mean, sd, modes
            look = traced(_bound, coordinates, site.name, at=(position, *point)).evaluate
            position, found = _climbed(lambda x, a=look, b=point: a((x, *b)), position)
            if not all(np.isfinite(x).all() for x in found["gaussians"]):
                break
            smoothness, (new, pull) = found["smoothness"], found["gaussians"]
            if (
                np.mean((mean - before) ** 2 / sd**2) < 0.01
                or (rounds := rounds + 1) > _MOST_ROUNDS
            ):
                break
            # Half steps, and none far: a Gaussian holds only near where it was fitted.
            reach = np.inf if site.link == "identity" else 3 * (new + weight)
            pull = new * mean + np.clip(pull - new * (level + mean), -reach, reach)
            weight, shift, before = (weight + new) / 2, (shift + pull) / 2, mean
        if is_enough(size, modes.freedom(smoothness), data.place):
            break
        size, before = 2 * size, np.inf
    start = found["sites"] | {site.name: level + modes.mean(smoothness)}
    anchor: Any = Whitening(modes.seen, modes, np.linalg.inv(modes.shapes))
    spread = _spreads(lambda x: look((x, *point)), position, found)
    hints = Hints(start, spread, {site.name: anchor})
    is_short = bool(modes.freedom(smoothness) > size / 2 < len(data.y))
    return Pilot(replace(data, basis=basis), modes, hints, is_short)


def _climbed(look: Any, position: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    def downhill(x: np.ndarray) -> tuple[float, np.ndarray]:
        found = look(x)
        usable = np.isfinite(found["value"] + found["slope"].sum())
        return (-float(found["value"]), -found["slope"]) if usable else (1e300, 0 * x)

    if len(position):
        options = {"maxfun": 15, "gtol": 0.02}
        position = minimize(downhill, position, jac=True, method="L-BFGS-B", options=options).x
    return position, look(position)


def _spreads(look: Any, position: np.ndarray, found: dict[str, Any]) -> dict[str, Any]:
    """Of the other sites, from the bound's curvature along each."""
    steps = 1e-4 * np.eye(len(position))[:50]
    bends = [1e4 * (found["slope"] - look(position + x)["slope"]) @ x * 1e4 for x in steps]
    sd = np.resize(np.where(np.greater(bends, 0), np.abs(bends), 1) ** -0.5, len(position))
    moved = look(position + 1e-3 * sd)["sites"]
    return {name: 1e3 * np.abs(x - found["sites"][name]) for name, x in moved.items()}


def latent_problem(target: BoundModel, found: Pilot, settings: Settings) -> Problem:
    plan = PLAN._replace(tiny=len(found.data.y) < 500)
    return whole_problem(target, settings, found.hints, plan, "hmc", 8)
