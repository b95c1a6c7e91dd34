"""Keep XLA from fusing stages that are far faster apart."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ....inference.settings import backend

_STAGED_FROM = 1000  # entries; on fewer, the stages cost more to compile than they save


def staged(size: int, unknown: Any, function: Callable[..., Any], *inputs: Any) -> Any:
    """`function(*inputs)`, in loops of its own. `unknown` is a traced number from zero up.

    On a CPU, XLA would compute a stencil's input anew for each neighbour, and in scalar code: ten
    times slower. A branch that it cannot foresee is the one barrier that it respects.
    """
    if backend() != "cpu" or size < _STAGED_FROM:
        return function(*inputs)
    blank = jax.eval_shape(function, *inputs)
    return jax.lax.cond(
        unknown >= 0, function, lambda *_: jax.tree.map(jnp.zeros_like, blank), *inputs
    )
