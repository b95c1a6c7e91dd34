"""Run in NumPy a program that only hands its arrays on, so that no size of data compiles it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import Literal


def _broadcast(x: Any, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


_STEPS: dict[str, Callable[..., Any]] = {
    "and": lambda a, b, **_: a & b,
    "broadcast_in_dim": _broadcast,
    "convert_element_type": lambda x, **_: x,
    "copy": lambda x, **_: x,
    "ne": lambda a, b, **_: a != b,
}


def only_copies(program: Any) -> bool:
    return all(
        only_copies(x.params["jaxpr"]) if x.primitive.name == "jit" else x.primitive.name in _STEPS
        for x in program.eqns
    )


def copied(program: Any, inputs: list[Any]) -> list[np.ndarray]:
    jaxpr = program.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(atom: Any) -> np.ndarray:
        dtype = atom.aval.dtype
        return np.asarray(atom.val if isinstance(atom, Literal) else known[atom], dtype)

    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, [read(x) for x in equation.invars]
        if name == "jit":
            found = copied(equation.params["jaxpr"], given)
        else:
            found = [_STEPS[name](*given, **equation.params)]
        known.update(zip(equation.outvars, found, strict=True))
    return [read(x) for x in jaxpr.outvars]
