"""An image with one patch somewhere, as a NumPyro distribution."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import logsumexp
from numpyro.distributions import constraints

from ...inference.errors import InputError
from .blobs import Blobs
from .maths.lattice import Lattice, neighbours
from .maths.regions import Regions
from .maths.tables import box, table_of

__all__ = ["PatchMixture", "Texture"]


class Texture(NamedTuple):
    """A pixel is `coefficients` times its earlier neighbours, plus a draw of `innovation`.

    White noise has no coefficients. The innovation may differ from pixel to pixel.
    """

    coefficients: Any
    innovation: Any

    def log_densities(self, image: Any, lattice: Lattice) -> Any:
        """Of each pixel given its earlier neighbours; zero where it is not modelled."""
        rest = jnp.asarray(image) - lattice.centre
        if len(self.coefficients):
            others = zip(self.coefficients, neighbours(rest, lattice.offsets), strict=True)
            rest -= sum(weight * x for weight, x in others)
        return jnp.where(lattice.modelled, self.innovation.log_prob(rest), 0)

    def padded(self, count: int) -> Any:
        return jnp.asarray(self.coefficients) if len(self.coefficients) else jnp.zeros(count)


class PatchMixture(dist.Distribution):
    """Pixels arise in raster order, by `patch` in a random region and by `background` elsewhere.

    `log_prob` sums over all rectangles, at the cost of the pixels times the sizes; blobs are too
    many. `fit` avoids that by sampling the region too, with `log_densities`. A `weight` below one
    is a power of each region's likelihood, for pixels that tell less than the model supposes.

    Example: `PatchMixture(patch, background, data.regions, data.lattice).sample(key)`
    """

    pytree_data_fields = ("patch", "background", "regions", "lattice", "weight")

    def __init__(
        self,
        patch: Texture,
        background: Texture,
        regions: Regions | Blobs,
        lattice: Lattice,
        weight: Any = 1.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        for texture in (patch, background):
            if jnp.shape(texture.coefficients) not in ((0,), (len(lattice.offsets),)):
                raise ValueError(f"A texture needs {len(lattice.offsets)} coefficients, or none.")
        self.patch, self.background, self.weight = patch, background, weight
        self.regions, self.lattice = regions, lattice
        super().__init__((), regions.shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False)  # pyright: ignore[reportArgumentType]
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return constraints.independent(constraints.real, self.event_dim)

    def _inside(self, region: Any) -> Any:
        """A region is a box or a mask."""
        if region.dtype == bool:
            return region
        places = jnp.moveaxis(jnp.indices(self.event_shape), 0, -1)
        return jnp.all((region[:, 0] <= places) & (places < region[:, 1]), -1)

    def _both(self, value: Any) -> list[Any]:
        return [x.log_densities(value, self.lattice) for x in (self.patch, self.background)]

    def log_densities(self, value: Any, region: Any) -> Any:
        """Of each pixel, given the earlier ones and the region."""
        return jnp.where(self._inside(region), *self._both(value))

    def ratios(self, value: Any) -> Any:
        """Their sum over a region is the weighted log likelihood ratio of a patch there."""
        return self.weight * jnp.subtract(*self._both(value))

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        images = jnp.reshape(value, (-1, *self.event_shape))
        return jax.vmap(self._log_prob)(images).reshape(jnp.shape(value)[: -self.event_dim])

    def _log_prob(self, image: Any) -> Any:
        if isinstance(prior := self.regions, Blobs):
            raise InputError("Blobs are too many to be summed out. Only texture.fit samples them.")
        table = table_of(self.ratios(image))
        starts = jnp.indices(self.event_shape, np.int32).reshape(self.event_dim, -1).T

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def of_size(size: Any) -> Any:
            regions = jnp.stack([starts, starts + size], -1)
            weights = jnp.maximum(prior.log_weight(regions), jnp.finfo(table.dtype).min / 4)
            return logsumexp(weights + box(table, regions)), logsumexp(weights)

        ratios, weights = jax.lax.map(of_size, jnp.asarray(prior.sizes))
        return self.weight * jnp.sum(self._both(image)[1]) + logsumexp(ratios) - logsumexp(weights)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        def one(keys: Any) -> Any:
            return self.sample_within(keys[0], self.regions.sample(keys[1]))

        images = jax.vmap(one)(jax.random.split(key, (math.prod(sample_shape), 2)))
        return images.reshape(self.shape(sample_shape))

    def sample_within(self, key: Any, region: Any) -> Any:
        """An image whose patch is that region."""
        lattice, shape, textures = self.lattice, self.event_shape, (self.patch, self.background)
        reach, inside = int(np.abs(lattice.offsets).max()), self._inside(region)
        noises = (
            x.innovation.expand(shape).sample(own)
            for x, own in zip(textures, jax.random.split(key), strict=True)
        )
        weights = [x.padded(len(lattice.offsets)) for x in textures]
        canvas = jnp.pad(lattice.given - lattice.centre, reach)
        crop = tuple(slice(reach, reach + n) for n in shape)
        places = jnp.arange(canvas.size).reshape(canvas.shape)[crop]
        steps = np.array(lattice.offsets) @ np.cumprod([1, *canvas.shape[:0:-1]])[::-1]

        def add(flat: Any, pixel: Any) -> Any:
            place, within, noise, modelled = pixel
            new = noise + jnp.where(within, *weights) @ flat[place + steps]
            return flat.at[place].set(jnp.where(modelled, new, flat[place])), None

        pixels = places, inside, jnp.where(inside, *noises), lattice.modelled
        flat = jax.lax.scan(add, canvas.ravel(), [jnp.ravel(x) for x in pixels])[0]
        return flat.reshape(canvas.shape)[crop] + lattice.centre
