"""Read, from the model function as it stands, what the fast path may rely on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ....inference.target import Target, bare, hinted, pick, unmasked
from ....inference.tracing import Snapshot, dependencies
from ..clipped import Clipped
from ..edges import BlurredEdge, SharpEdge
from ..preparation.pixels import Pixels
from .sums import FAMILY_OF


@dataclass(frozen=True)
class Curve:
    """The vector site that shapes the outline: `radius ≈ at_start + slope @ (site - start)`."""

    site: str
    start: np.ndarray
    prior_variance: np.ndarray
    at_start: np.ndarray
    slope: np.ndarray


@dataclass(frozen=True)
class Image:
    """The observed site that a stand-in may replace, with the arrays that the model gives it."""

    site: str
    blurred: bool
    family: str
    values: np.ndarray
    observed: np.ndarray
    pixels: Pixels
    limits: np.ndarray | None = None


@dataclass(frozen=True)
class Reading:
    """`obstacle` says why there is no `image`."""

    curve: Curve | None
    image: Image | None
    obstacle: str | None


def read(target: Target, hints: Mapping[str, Any]) -> Reading:
    """Sites are found by their types and by what depends on them, so they may be renamed."""
    latent, found = target.names("latent"), {}

    def parts(values: Any, arguments: Any) -> dict[str, Any]:
        trace = target.trace(arguments, values)
        found["site"], found["obstacle"] = name, _ = _image_site(trace, target.names("observed"))
        if name is None:
            return {"radius": trace["radius"]["value"]} if "radius" in trace else {}
        fn, kept = unmasked(trace[name]["fn"])
        found["types"] = type(fn), type(fn.inside)
        arrays = trace[name]["value"], jnp.broadcast_to(kept, fn.batch_shape), fn.pixels
        limits = [(x.low, x.high) for x in (fn.inside, fn.outside) if type(x) is Clipped]
        return {"radius": fn.radius, "arrays": (*arrays, limits)}

    hints = {name: np.asarray(hint, jnp.result_type(float)) for name, hint in hints.items()}
    blank = {
        name: np.zeros(x.shape, jnp.result_type(int if x.discrete else float))
        for name, x in target.sites.items()
        if name in latent
    }
    parents = dependencies(parts, blank, target.arguments)
    obstacle = found["obstacle"]
    if not obstacle and parents["arrays"]:
        obstacle = f"the pixels' values, places, limits or mask depend on '{parents['arrays'][0]}'"
    vectors = [name for name in parents.get("radius", ()) if len(target.sites[name].shape) == 1]
    site = max(vectors, key=lambda name: target.sites[name].shape, default=None)

    def evaluate(hints: Any, arguments: Any) -> dict[str, Any]:
        values = pick(target.trace(arguments, hinted(hints)), latent)
        result = {}
        if site is not None:
            radius, linear = jax.linearize(
                lambda x: parts({**values, site: x}, arguments)["radius"], values[site]
            )
            prior = bare(target.trace(arguments, values)[site]["fn"])
            variance = prior.scale**2 if type(prior) in (dist.Normal, dist.StudentT) else jnp.inf
            slope = jax.vmap(linear, out_axes=1)(jnp.eye(len(values[site])))
            variances = jnp.broadcast_to(variance, values[site].shape)
            result["curve"] = values[site], variances, radius, slope
        return result

    result = Snapshot(evaluate, hints, target.arguments).evaluate(hints)
    curve = image = None
    if site is not None and result["curve"][2].ndim == 1 and np.isfinite(result["curve"][3]).all():
        curve = Curve(site, *(array.astype(float) for array in result["curve"]))
    if not obstacle:
        # Apart from the curve, whose program is then the same for an image of any size.
        arrays = Snapshot(lambda *x: parts(*x)["arrays"], blank, target.arguments)
        (values, observed, pixels, limits), (edge, region) = arrays.evaluate(blank), found["types"]
        if limits and limits[0] != limits[1]:
            return Reading(curve, None, "the two regions are clipped at different limits")
        kind = found["site"], edge is BlurredEdge, FAMILY_OF[region]
        ends = np.array(limits[0], float) if limits else None
        image = Image(*kind, np.asarray(values, float), observed, pixels, ends)
    return Reading(curve, image, obstacle)


def _image_site(trace: Mapping[str, Any], observed: list[str]) -> tuple[str | None, str | None]:
    """The site with one of our image distributions, and why no stand-in holds for it."""
    names = [n for n in observed if type(unmasked(trace[n]["fn"])[0]) in (SharpEdge, BlurredEdge)]
    if len(names) != 1:
        return None, "the model does not observe exactly one SharpEdge or BlurredEdge"
    site = trace[names[0]]
    fn = unmasked(site["fn"])[0]
    if type(fn.inside) is not type(fn.outside) or type(fn.inside) not in FAMILY_OF:
        kinds = " and ".join(sorted({type(fn.inside).__name__, type(fn.outside).__name__}))
        return names[0], f"pixels that are {kinds} cannot be reduced to sums"
    if fn.inside.batch_shape or fn.outside.batch_shape:
        return names[0], "a region's distribution varies from pixel to pixel"
    if (
        jnp.ndim(site["scale"] if site["scale"] is not None else 1)
        or jnp.shape(site["value"]) != fn.batch_shape
    ):
        return names[0], "the image's site is repeated, or weighted pixel by pixel"
    if len(fn.radius) % 2 or len(fn.radius) < 64:
        return names[0], "the outline does not have an even number of angles, at least 64"
    return names[0], None
