"""All that is read of NumPyro's wrappers and private fields."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist


def unmasked(fn: Any) -> tuple[Any, Any]:
    """A distribution without its masks, and the entries that those masks keep."""
    kept = True
    while type(fn) is dist.MaskedDistribution:
        fn, kept = fn.base_dist, jnp.logical_and(kept, fn._mask)
    return fn, kept


def bare(fn: Any) -> Any:
    """A distribution without the wrappers that only change its shape."""
    while type(fn) in (dist.Independent, dist.ExpandedDistribution):
        fn = fn.base_dist
    return fn


def scan_step(site: Any) -> Any:
    """None unless the site is drawn inside `scan`."""
    return site["infer"].get("_scan_current_index")


def in_control_flow(site: Any) -> bool:
    return bool(site.get("_control_flow_done"))
