"""Read the two textures, the regions and the image from the model function, as it stands."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import ExpTransform, IdentityTransform, IndependentTransform

from ....inference.density import Coordinates, log_terms
from ....inference.errors import InputError
from ....inference.plan import Plan
from ....inference.target import Target, pick, typical_value, unmasked
from ....inference.tracing import Snapshot, dependencies
from ..maths.lattice import Lattice
from ..maths.regions import Regions
from ..mixture import PatchMixture, Texture

PREFIXES = ("", "background_")


class Terms(NamedTuple):
    """`rest` is the log density of every site but the image."""

    rest: Any
    patch: Texture
    background: Texture


class Scene(NamedTuple):
    image: Any
    regions: Regions
    lattice: Lattice


class _Skipped(NamedTuple):
    """Keeps the search for a start from summing over all regions."""

    def log_prob(self, fn: Any) -> Any:
        return 0.0

    def watch(self, fn: Any) -> dict[str, Any]:
        return {}


def mixture_site(target: Target) -> str:
    """The one observed site that is exactly a PatchMixture, whatever its name."""
    found = []

    def look(arguments: Any) -> None:
        trace = target.trace(arguments, typical_value)
        for name in target.names("observed"):
            if isinstance(unmasked(trace[name]["fn"])[0], PatchMixture):
                plain = type(trace[name]["fn"]) is PatchMixture and trace[name]["scale"] is None
                found.append(name if plain and trace[name]["value"].ndim <= 2 else None)

    jax.eval_shape(look, target.arguments)
    if len(found) != 1 or found[0] is None:
        raise InputError(
            "The model must observe one image as a PatchMixture that is not subclassed, masked or "
            "scaled, since the map comes from its regions. Edit its two textures instead; or fit "
            "the parameters alone with hedgerow.inference.sample."
        )
    return found[0]


class Reading:
    """terms: `position -> Terms`, and `report`: the sites there. scene: what does not vary.

    normal: whether both innovations are normal and the same at all pixels, so that sums suffice.
    white: for the patch and the background, whether it has no coefficients.
    carried: pairs of a place in the position and one in `Sums.posteriors`, for the sites that have
        the shipped names, shapes and supports.
    """

    def __init__(self, target: Target, noise: float) -> None:
        name = mixture_site(target)
        plan = Plan({f"{x}noise": noise for x in PREFIXES}, stand_ins={name: _Skipped()})
        self.coordinates = coordinates = Coordinates(target, plan)
        kinds: dict[str, type] = {}

        def terms(position: Any, arguments: Any) -> Terms:
            trace, volume = coordinates.trace(position, arguments)
            fn = trace.pop(name)["fn"]
            sites = {key: site for key, site in trace.items() if site["type"] == "sample"}
            kinds.update({key: _kind(sites[key]["fn"]) for key in target.names("latent")})
            rest = volume + sum(jnp.sum(log_terms(site)) for site in sites.values())
            return Terms(rest, fn.patch, fn.background)

        def report(position: Any, arguments: Any) -> dict[str, Any]:
            trace = coordinates.trace(position, arguments)[0]
            return pick(trace, target.names("latent", "deterministic"))

        def scene(values: Mapping[str, Any], arguments: Any) -> dict[str, Scene]:
            site = coordinates.trace(values["position"], arguments)[0][name]
            return {"": Scene(site["value"], site["fn"].regions, site["fn"].lattice)}

        centre, arguments = coordinates.centre, coordinates.arguments
        if dependencies(scene, {"position": centre}, arguments)[""]:
            raise InputError(
                "The observed image, its lattice and its regions cannot depend on a sampled site. "
                "Put a trend or a varying scale into the textures' innovations instead."
            )
        self.terms, self.report = (Snapshot(x, centre, arguments) for x in (terms, report))
        point = {"position": centre}
        self.scene: Scene = Snapshot(scene, point, arguments).evaluate(point)[""]

        textures = self.terms.shapes[1:]
        innovations = [x.innovation for x in textures]
        self.normal = all(type(x) is dist.Normal and not x.batch_shape for x in innovations)
        self.white = tuple(not x.coefficients.shape[0] for x in textures)
        self.carried, first = [], 0
        for prefix, texture in zip(PREFIXES, textures, strict=True):
            shapes = {"offset": (), "coefficients": texture.coefficients.shape, "noise": ()}
            for role, shape in shapes.items():
                site, size = prefix + role, int(np.prod(shape))
                usual = ExpTransform if role == "noise" else IdentityTransform
                if kinds.get(site) is usual and target.sites[site].shape == shape:
                    start = coordinates.places(site).start
                    self.carried += [(start + k, first + k) for k in range(size)]
                first += size


def _kind(fn: Any) -> type:
    transform = dist.biject_to(fn.support)
    while isinstance(transform, IndependentTransform):
        transform = transform.base_transform
    return type(transform)
