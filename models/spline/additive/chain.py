"""Noise that is autocorrelated along one column, about a sampled function."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import sparse

__all__ = ["Autocorrelated"]

_APART = 1e9  # spacings, between two series


class Chain(NamedTuple):
    """Each point's `previous` one, the `gap` to it in typical spacings, and an `order` of them."""

    previous: Any
    gap: Any
    order: Any

    @classmethod
    def along(cls, places: np.ndarray, columns: Any, spacing: float, least: float = 1.0) -> Self:
        """Along the first of those columns, with one series for each mix of the others' values.

        Gaps are no less than `least`, since close measurements still have noise of their own.
        """
        order = np.lexsort(places[:, columns].T)
        steps, ranks = np.diff(places[order][:, columns], axis=0), np.argsort(order)
        gap = np.where(steps[:, 1:].any(1), _APART, np.maximum(steps[:, 0] / spacing, least))
        return cls(np.roll(order, 1)[ranks], np.append(_APART, gap)[ranks], order)

    def links(self, correlation: float, sd: np.ndarray) -> Any:
        """The matrix that leaves noise with those sds independent, and of the same size."""
        kept, rows = correlation**self.gap, np.arange(len(sd))
        back = sparse.csr_array(
            (kept * sd / sd[self.previous], (rows, self.previous)), (len(sd),) * 2
        )
        return sparse.diags_array((1 - kept**2) ** -0.5) @ (sparse.eye_array(len(sd)) - back)


class Autocorrelated(dist.Distribution):
    """The noise of `base`, which has a `loc` and a `scale`, as an AR(1) process along a chain.

    Points a typical spacing apart have that `correlation`. Each point's density is that given the
    one before it.
    """

    support = dist.constraints.real  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]
    pytree_data_fields = ("base", "chain", "correlation")

    def __init__(self, base: Any, chain: Chain, correlation: Any) -> None:
        self.base, self.chain, self.correlation = base, chain, correlation
        super().__init__(base.batch_shape, validate_args=False)

    def _kept(self) -> tuple[Any, Any]:
        kept = jnp.exp(self.chain.gap * jnp.log(jnp.maximum(self.correlation, 1e-30)))
        return kept, jnp.sqrt(1 - kept**2)

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        (kept, fresh), loc, scale = self._kept(), self.base.loc, self.base.scale
        z = (value - loc) / scale
        kicks = (z - kept * z[..., self.chain.previous]) / fresh
        return self.base.log_prob(loc + scale * kicks) - jnp.log(fresh)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        (kept, fresh), order = self._kept(), self.chain.order
        kicks = fresh * (self.base.sample(key, sample_shape) - self.base.loc) / self.base.scale
        steps = kept[order], jnp.moveaxis(kicks, -1, 0)[order]
        z = jax.lax.scan(lambda z, x: (x[0] * z + x[1],) * 2, jnp.zeros(sample_shape), steps)[1]
        return self.base.loc + self.base.scale * jnp.moveaxis(z[jnp.argsort(order)], 0, -1)
