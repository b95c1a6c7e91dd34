"""A generative counterpart of Arias-Castro, Bubeck, Lugosi and Verzelen's (2018) hidden patch."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from ...inference.priors import root_of_inverse_gamma
from .frame import Frame
from .mixture import PatchMixture, Texture

__all__ = ["model", "texture"]


def model(data: Frame) -> None:
    """One patch has a texture of its own, in a background that is white or textured.

    The patch is summed out. Its prior is `data.blobs`, or `data.regions` for a rectangle. Each of
    several patches is fitted by itself. Any shading has been taken out of `data.image`, since the
    test needs that too.
    """
    neighbours = len(data.lattice.offsets)
    patch = texture(data, "", neighbours)
    background = texture(data, "background_", neighbours if data.textured else 0)
    regions = data.regions if data.blobs is None else data.blobs
    image = PatchMixture(patch, background, regions, data.lattice, data.weight)
    numpyro.sample("image", image, obs=data.image)


def texture(data: Frame, prefix: str, neighbours: int) -> Texture:
    """A pixel is `coefficients` times its earlier neighbours, plus an `offset` and `noise`.

    Pixels count from the image's median, and `data.noise` is the typical background's. These priors
    are conjugate, which makes the scan that starts the chains exact.
    """
    noise = numpyro.sample(f"{prefix}noise", root_of_inverse_gamma(1.0, 0.1 * data.noise**2))
    spread = noise / data.image.ndim
    offset = numpyro.sample(f"{prefix}offset", dist.Normal(0.0, spread))
    coefficients = jnp.zeros(0)
    if neighbours:
        prior = dist.Normal(0.0, spread / data.noise).expand((neighbours,)).to_event()
        coefficients = numpyro.sample(f"{prefix}coefficients", prior)
    return Texture(coefficients, innovation=dist.Normal(offset, noise))
