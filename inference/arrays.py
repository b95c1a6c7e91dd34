"""Check the arrays that users hand to a model."""

from typing import Any

import numpy as np

from .errors import InputError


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
