"""Fit a curve that is sampled, under any likelihood for each point.

A Gaussian is fitted to the model's likelihood at each point. The sampler then moves in units of the
posterior that those would give at the current smoothness. That is only a change of coordinates.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from scipy.sparse.linalg import splu

from ....inference.fitting import Binding
from ....inference.kernels import NODES, normal_mean, pointwise_gaussians
from ....inference.tracing import (
    BoundModel,
    Coordinates,
    Hints,
    examined,
    log_terms,
    traced,
    typical_value,
)
from ..additive.residuals import Rough
from ..additive.smoothing import MOST, Gaussians, explained, finer, grown, is_crowded, smoothed
from ..additive.terms import WAVES, Sum
from ..curve import SmoothCurve
from ..maths.links import LINKS, line_prior
from ..points import Points
from .whitening import anchor

_MOST_ROUNDS = 20
_MANY = 5000  # points, among which a whole step is safe
_MOST_EXACT = 3_000_000  # points times coefficients, for the sd at each point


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


class Pilot(NamedTuple):
    """The data with enough knots, a Gaussian for their likelihood, and where the sites start.

    is_short: whether even the most knots are too few for a smooth.
    position: the best values of the other sites, in their own coordinates.
    look: the variational bound, at any such position.
    """

    data: Points
    seen: Gaussians
    hints: Hints
    is_short: bool
    position: np.ndarray
    look: Any


def _bound(coordinates: Coordinates, name: str, point: Any) -> dict[str, Any]:
    """The variational bound at a position of the other sites, with the likelihood's slopes there.

    The `curves` lie about the coefficients `mean`, at which the Gaussian `seen` is centred.
    """
    position, curves, mean, seen = point

    def rest(position: Any, curve: Any) -> Any:
        trace, _ = coordinates.trace(position, {name: curve})
        return sum(jnp.sum(log_terms(trace[x])) for x in coordinates.target.names("observed"))

    def likelihood(position: Any) -> tuple[Any, Any]:
        values, slopes = jax.vmap(jax.value_and_grad(rest, 1), (None, 0))(position, curves)
        return normal_mean(values), slopes

    def evidence(position: Any) -> tuple[Any, Any]:
        trace, volume = coordinates.trace(position, {name: curves[1]})
        priors = (x for x in coordinates.target.names("latent", "factor") if x != name)
        scales = trace[name]["fn"].scales
        lower = jnp.linalg.cholesky(seen.gram + jnp.diag(scales**-2 + 1e-14 * jnp.diag(seen.gram)))
        left = jax.scipy.linalg.solve_triangular(lower, seen.pull - mean / scales**2, lower=True)
        height = (left @ left - jnp.sum((mean / scales) ** 2)) / 2 - jnp.log(
            jnp.diag(lower) * scales
        ).sum()
        found = {"scales": scales, "information": trace[name]["fn"].information}
        found["sites"] = {site: trace[site]["value"] for site, _ in coordinates.shapes}
        return height + volume + sum(jnp.sum(log_terms(trace[x])) for x in priors), found

    (fit, slopes), pull = jax.value_and_grad(likelihood, has_aux=True)(position)
    (height, found), slope = jax.value_and_grad(evidence, has_aux=True)(position)
    return found | {"value": fit + height, "slope": pull + slope, "pull": pull, "slopes": slopes}


def _first_fit(data: Points, link: str) -> Rough:
    """By least squares on the link's scale, unless `prepare` has made such a fit."""
    own = {"binomial": "logit", "gaussian": "identity", "student": "identity"}.get(
        data.family, "log"
    )
    if (rough := data.origin.rough) and link == own and rough.fit.basis.size == data.basis.size:
        return rough
    working = LINKS[link].working(data.y if link == "identity" else data.count, data.size)
    relative = 1 if data.relative_noise is None else data.relative_noise
    weight = data.weights * data.trust / relative**2
    fit = (smoothed if link == "logit" else grown)(data.basis, working, weight)
    if link == "logit":  # zeros and ones that never mix would pass for points without noise
        fit = fit._replace(
            dispersion=max(fit.dispersion, 4 / data.size.mean()), logs=np.minimum(fit.logs, 1.6)
        )
    return Rough(fit, working, weight)


class _Rows:
    """The points, in coordinates where their noise is independent."""

    def __init__(self, links: Any) -> None:
        self.links = links
        self._solver = None if links is None else splu(links.tocsc())

    def of(self, curve: np.ndarray) -> np.ndarray:
        return curve if self.links is None else self.links @ curve

    def back(self, rows: np.ndarray, how: str = "N") -> np.ndarray:
        return rows if self._solver is None else self._solver.solve(rows.T, how).T

    def sd(self, basis: Sum, root: np.ndarray) -> np.ndarray:
        """Among many points, a rough one will do."""
        if len(basis.places) * basis.size > _MOST_EXACT:
            root = np.random.default_rng(0).standard_normal((6, len(root))) @ root / 6**0.5
        each = self.of(basis.splines @ (basis.shapes @ root.T))
        return np.sqrt(np.einsum("ij,ij->i", each, each)) + 1e-150


def pilot(data: Points, bind: Binding, site: Site) -> Pilot:
    """From a least-squares fit, by turns: the other sites, and then the points' Gaussians."""
    rough, level = _first_fit(data, site.link), line_prior(site.link, data.y, data.size)[0]
    first, basis, count = rough.fit, rough.fit.basis, len(rough.fit.basis.smooths)
    start = {"noise": np.sqrt(first.dispersion), "correlation": data.correlation or 0.5}
    start |= {
        "roughness": np.exp(first.logs[:count]).squeeze(),
        "bending": first.logs[count:].reshape(-1, WAVES),
    }
    coordinates = _others(data, basis, bind, site, Hints(start))
    chained = data.chain is not None and bind(data).reads(data.chain.gap)
    rows, weight = _Rows(rough.links if chained else None), rough.weights / first.dispersion
    shift, scales = weight * rows.of(rough.values - level), first.scales * np.sqrt(first.dispersion)
    position, before, share = coordinates.centre, np.inf, 1.0 if len(weight) > _MANY else 0.5
    rounds = 0
    while True:
        seen = Gaussians.of(basis, weight, shift, rows.links)
        root = seen.root(scales)
        centre = root.T @ (root @ seen.pull)
        curve, sd = basis.splines @ (basis.shapes @ centre), rows.sd(basis, root)
        curves = level + curve + rows.back(sd * np.array(NODES)[:, None])
        point = jax.device_put((curves, centre, seen._replace(pull=seen.pull - seen.gram @ centre)))
        bound = traced(_bound, coordinates, site.name, at=(position, *point))
        look = partial(_looked, jax.device_put(bound), point)
        position, found = _climbed(look, position)
        mean, scales = rows.of(curve), found["scales"]
        new, pull = pointwise_gaussians(rows.back(found["slopes"], "T"), mean, sd, np)
        settled = (
            np.mean((mean - before) ** 2 / sd**2) < 0.01 or (rounds := rounds + 1) > _MOST_ROUNDS
        )
        if settled or not np.isfinite(new + pull).all():
            shares = explained(seen.root(scales), scales)
            if not (more := finer(basis, is_crowded(basis, shares))):
                break
            coordinates = _others(data, more, bind, site, Hints(found["sites"]))
            basis, before, rounds = more, np.inf, 0
            point = (
                curves,
                np.zeros(basis.size),
                Gaussians(np.eye(basis.size), np.zeros(basis.size)),
            )
            at = position, *point
            scales = traced(_bound, coordinates, site.name, at=at).evaluate(at)["scales"]
            continue
        # Part steps, and none far: a Gaussian holds only near where it was fitted.
        reach = np.inf if site.link == "identity" else 3 * (new + weight)
        pull = new * mean + np.clip(pull - new * mean, -reach, reach)
        weight, shift, before = (
            weight + share * (new - weight),
            shift + share * (pull - shift),
            mean,
        )
    root = seen.root(scales)
    start = found["sites"] | {site.name: root.T @ (root @ seen.pull)}
    whitening = anchor(basis, seen, scales, found["information"])
    hints = Hints(start, _spreads(look, position, found), {site.name: whitening})
    widest = (
        shares[x].mean()
        for x, term in zip(basis.spans, basis.terms, strict=True)
        if MOST // 2 < term.width < 2 * len(data.y) and term.bases
    )
    is_short = bool(max(widest, default=0) > 0.5)
    return Pilot(replace(data, basis=basis.ready()), seen, hints, is_short, position, look)


def _looked(bound: Any, point: Any, position: np.ndarray) -> dict[str, Any]:
    return bound.evaluate((position, *point))


def _others(data: Points, basis: Sum, bind: Binding, site: Site, hints: Hints) -> Coordinates:
    target = bind(replace(data, basis=replace(basis, pointwise=True)))
    if target.names("latent") == [site.name]:
        return Coordinates(target, {}, {}, (), centre=np.zeros(0))
    return Coordinates.of(target, hints, [site.name])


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


def freedoms(
    found: Pilot, site: Site, drawn: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The prior's scales at each smooth's ends, by draw; and some draws' degrees of freedom."""
    basis, information = found.data.basis, np.ravel(drawn["information"])
    scales, members = (
        drawn["scales"].reshape(-1, basis.size),
        np.zeros((basis.size, len(basis.smooths))),
    )
    ends = [np.flatnonzero(basis.owners == k)[[0, -1]] for k in range(len(basis.smooths))]
    for smooth, (k, _) in enumerate(basis.smooths):
        members[ends[smooth][0] - basis.terms[k].lines : ends[smooth][1] + 1, smooth] = 1
    units = np.sqrt(information / found.hints.anchors[site.name].information)  # pyright: ignore
    picks = np.linspace(0, len(scales) - 1, int(np.clip(3e9 / basis.size**3, 40, 500))).astype(int)
    shares = np.array(
        [explained(found.seen.root(x), x) for x in scales[picks] * units[picks, None]]
    )
    return scales[:, ends], np.column_stack([shares.sum(1), shares @ members])
