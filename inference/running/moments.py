"""Running means and variances, for fields too large to keep draw by draw."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..results import Moments


def no_moments(like: Any) -> tuple[Any, ...]:
    """An event's count; or else a mean, and the sum of squared distances from it."""
    if like.dtype == bool:
        return (jnp.zeros(like.shape, jnp.int32),)
    return (jnp.zeros(like.shape, like.dtype),) * 2


def updated(moments: tuple[Any, ...], value: Any, seen: Any, counts: Any) -> tuple[Any, ...]:
    """Welford's step after `seen` values, if this one `counts`. The first starts afresh."""
    kept = [jnp.where(counts & (seen == 0), 0, x) for x in moments]
    if value.dtype == bool:
        return (kept[0] + (value & counts),)
    change = jnp.where(counts, value - kept[0], 0)
    mean = kept[0] + change * (1 / (seen + 1)).astype(value.dtype)
    return mean, kept[1] + change * (value - mean)


def pooled(chains: list[tuple[np.ndarray, ...]], count: int) -> Moments:
    """In float64, of chains with `count` values each."""
    first, *squares = zip(*chains, strict=True)
    mean = sum(x.astype(float) for x in first) / len(first)
    if not squares:
        return Moments(mean / count, None)
    variances = (own / count + (x - mean) ** 2 for x, own in zip(first, squares[0], strict=True))
    return Moments(mean, np.sqrt(sum(variances) / len(first)))
