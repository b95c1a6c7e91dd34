"""Read the two textures, the regions and the image from the model function, as it stands."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import ExpTransform, IdentityTransform, IndependentTransform

from ....inference.errors import InputError
from ....inference.tracing import (
    BoundModel,
    Coordinates,
    Hints,
    Program,
    examined,
    log_terms,
    pick,
    traced,
    typical_value,
    unmasked,
)
from ..blobs import Blobs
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
    regions: Regions | Blobs
    lattice: Lattice
    weight: Any


class _Skipped(NamedTuple):
    """Keeps the search for a start from summing over all regions."""

    def log_prob(self, fn: Any) -> Any:
        return 0.0

    def watch(self, fn: Any) -> dict[str, Any]:
        return {}


def mixture_site(target: BoundModel) -> str:
    """The one observed site that is exactly a PatchMixture, whatever its name."""
    found = examined(_mixtures, target).shapes
    if len(found) != 1 or found[0] is None:
        raise InputError(
            "The model must observe one image as a PatchMixture that is not subclassed, masked or "
            "scaled, since the map comes from its regions. Edit its two textures instead; or fit "
            "the parameters alone with hedgerow.inference.sample."
        )
    return found[0]


def _mixtures(target: BoundModel) -> list[str | None]:
    trace, found = target.trace(typical_value), []
    for name in target.names("observed"):
        if isinstance(unmasked(trace[name]["fn"])[0], PatchMixture):
            fn, value = trace[name]["fn"], trace[name]["value"]
            plain = type(fn) is PatchMixture and trace[name]["scale"] is None
            found.append(name if plain and value.ndim == fn.event_dim else None)
    return found


class Reading(NamedTuple):
    """terms: `position -> Terms`, and `report`: the sites there. scene: what does not vary.

    normal: whether both innovations are normal and the same at all pixels, so that sums suffice.
    white: for the patch and the background, whether it has no coefficients.
    carried: pairs of a place in the position and one in `Sums.posteriors`, for the sites that have
        the shipped names, shapes and supports.
    """

    terms: Program
    report: Program
    scene: Scene
    normal: bool
    white: tuple[bool, ...]
    carried: list[tuple[int, int]]


def read(target: BoundModel, noise: float) -> tuple[Coordinates, Reading]:
    name, start = mixture_site(target), {f"{x}noise": noise for x in PREFIXES}
    coordinates = Coordinates.of(target, Hints(start, stand_ins={name: _Skipped()}))
    point = {"position": coordinates.centre}
    scene = traced(_scene, coordinates, name, at=point)
    if scene.code.parents[""]:
        raise InputError(
            "The observed image, its lattice, regions and weight cannot depend on a sampled site. "
            "Put a trend or a varying scale into the textures' innovations instead."
        )
    terms = traced(_terms, coordinates, name, at=coordinates.centre)
    kinds, textures, carried, first = examined(_kinds, target).shapes, terms.code.shapes[1:], [], 0
    for prefix, texture in zip(PREFIXES, textures, strict=True):
        shapes = {"offset": (), "coefficients": texture.coefficients.shape, "noise": ()}
        for role, shape in shapes.items():
            site, size = prefix + role, int(np.prod(shape))
            usual = ExpTransform if role == "noise" else IdentityTransform
            if kinds.get(site) is usual and target.sites[site].shape == shape:
                carried += [(coordinates.places(site).start + k, first + k) for k in range(size)]
            first += size
    return coordinates, Reading(
        terms,
        traced(_sites, coordinates, at=coordinates.centre),
        scene.evaluate(point)[""],
        all(type(x.innovation) is dist.Normal and not x.innovation.batch_shape for x in textures),
        tuple(not x.coefficients.shape[0] for x in textures),
        carried,
    )


def _terms(coordinates: Coordinates, name: str, position: Any) -> Terms:
    trace, volume = coordinates.trace(position)
    fn = trace.pop(name)["fn"]
    rest = sum(jnp.sum(log_terms(site)) for site in trace.values() if site["type"] == "sample")
    return Terms(volume + rest, fn.patch, fn.background)


def _sites(coordinates: Coordinates, position: Any) -> dict[str, Any]:
    return pick(coordinates.trace(position)[0], coordinates.target.names("latent", "deterministic"))


def _scene(coordinates: Coordinates, name: str, values: Mapping[str, Any]) -> dict[str, Scene]:
    site = coordinates.trace(values["position"])[0][name]
    return {"": Scene(site["value"], site["fn"].regions, site["fn"].lattice, site["fn"].weight)}


def _kinds(target: BoundModel) -> dict[str, type]:
    """Of each latent site's transform."""
    trace, found = target.trace(typical_value), {}
    for name in target.names("latent"):
        transform = dist.biject_to(trace[name]["fn"].support)
        while isinstance(transform, IndependentTransform):
            transform = transform.base_transform
        found[name] = type(transform)
    return found
