"""Check the arrays that users hand to a model, and gather arrays into pytrees."""

from dataclasses import MISSING, dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from .errors import InputError

Record = dict[str, np.ndarray]
Kind = TypeVar("Kind", bound=type)


def static(*, default: Any = MISSING) -> Any:
    """A field that belongs to a pytree's structure, so that another value is another program."""
    return field(default=default, metadata={"role": "static"})


def aside() -> Any:
    """A field that stays on the host. It is None under `jit` and `vmap`."""
    return field(default=None, metadata={"role": "aside"})


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(static,))
def pytree(kind: Kind) -> Kind:
    """A frozen dataclass whose fields hold arrays, unless they are `static` or `aside`."""
    made: Any = dataclass(frozen=True, eq=False)(kind)
    roles = None, "static", "aside"
    names = ([x.name for x in fields(made) if x.metadata.get("role") == role] for role in roles)
    return jax.tree_util.register_dataclass(made, *names)


def scattered(count: int, most: int) -> Any:
    """An index of at most so many rows, in order. Every k-th could fall in step with a table."""
    if count <= most:
        return np.s_[:]
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def size_of(tree: Any) -> int:
    """In bytes. The leaves may be shapes."""
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree))


def numbers(name: str, array: Any) -> np.ndarray:
    """A copy in float64. The masked entries of a masked array become NaN."""
    try:
        array = np.ma.asarray(array)
    except ValueError as error:
        raise InputError(f"{name} must be a rectangular array of numbers.") from error
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    return np.array(array.astype(float).filled(np.nan), order="C")


def same_shape(name: str, array: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = numbers(name, array)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}, but the image has shape {shape}.")
    return array


def no_infinities(name: str, values: np.ndarray) -> None:
    if np.isinf(values).any():
        first = tuple(int(i) for i in np.argwhere(np.isinf(values))[0])
        raise InputError(
            f"{name} has {np.isinf(values).sum()} infinite values, the first at {first}. "
            "Exclude them, or set them to NaN."
        )


def as_counts(values: np.ndarray) -> np.ndarray:
    """As integers if they are all whole, since ArviZ tells counts by their type."""
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int64)
    return whole if np.array_equal(whole, values) else values
