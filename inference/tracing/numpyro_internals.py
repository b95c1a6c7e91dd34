"""All that is read of NumPyro's wrappers and private fields."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

_BY_SETS = (dist.Distribution.tree_flatten, dist.MaskedDistribution.tree_flatten)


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


def flatten(tree: Any) -> tuple[list[Any], Any]:
    """As JAX's, with each distribution's fields in the order of their names.

    NumPyro's own order is that of a set, so `loc` and `scale` swap from one process to the next.
    """
    leaves, structure = jax.tree.flatten(tree, _is_unordered)
    if any(map(_is_unordered, leaves)):
        return jax.tree.flatten(structure.unflatten(map(_ordered, leaves)))
    return leaves, structure


def _is_unordered(node: Any) -> bool:
    return getattr(type(node), "tree_flatten", None) in _BY_SETS


def _ordered(node: Any) -> Any:
    return _Ordered(node) if _is_unordered(node) else node


@jax.tree_util.register_pytree_node_class
class _Ordered:
    """Unflattens as the distribution itself."""

    def __init__(self, fn: Any) -> None:
        self._fn = fn

    def tree_flatten(self) -> tuple[Any, Any]:
        kind, (arrays, rest) = type(self._fn), self._fn.tree_flatten()
        arrays = jax.tree.map(_ordered, arrays, is_leaf=_is_unordered)
        named = dict(zip(kind.gather_pytree_data_fields(), arrays, strict=True))
        fixed = sorted(zip(kind.gather_pytree_aux_fields(), rest, strict=True))
        return [named], (kind, tuple(fixed))

    @staticmethod
    def tree_unflatten(static: Any, children: Any) -> Any:
        kind, fixed, (named,) = static[0], dict(static[1]), children
        rest = tuple(fixed[name] for name in kind.gather_pytree_aux_fields())
        return kind.tree_unflatten(rest, tuple(named[x] for x in kind.gather_pytree_data_fields()))
