"""Trace afresh on every fit; compile only what has not been compiled before.

A cache keyed on a model function goes stale when a global, a helper or an array that it reads is
changed. Executables are therefore kept by a fingerprint of what the function does now.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr

from .compiling import executable
from .copying import copied, only_copies
from .fingerprints import fingerprint


class Snapshot:
    """`function(point, arguments)` as it behaves at this moment.

    Call it as `snapshot(point, snapshot.operands)`. The operands are those leaves of `arguments`
    that the result depends on, so the size of an unused image never forces a compilation.
    """

    def __init__(self, function: Callable[[Any, Any], Any], point: Any, arguments: Any) -> None:
        # The fresh lambda defeats JAX's own cache, which is keyed on the function's identity.
        trace = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)
        closed, self.shapes = trace(point, arguments)
        first, rest = jax.tree.leaves(point), jax.tree.leaves(arguments)
        jaxpr, used = dce_jaxpr(
            closed.jaxpr,
            [True] * len(closed.out_avals),
            instantiate=[True] * len(first) + [False] * len(rest),
        )
        kept = [leaf for leaf, use in zip(rest, used[len(first) :], strict=True) if use]
        self.operands = jax.device_put(kept)
        program = ClosedJaxpr(jaxpr, closed.consts)
        self._program, self._flat = program, jaxpr_as_fun(program)
        digest = fingerprint(program, *first, *self.operands)
        self.identity = digest, jax.tree.structure((point, self.shapes))

    def __call__(self, point: Any, operands: list[Any]) -> Any:
        outputs = self._flat(*jax.tree.leaves(point), *operands)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)

    def evaluate(self, point: Any) -> Any:
        """The result at `point`, as NumPy arrays."""
        if only_copies(self._program):
            outputs = copied(self._program, [*jax.tree.leaves(point), *self.operands])
            return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)
        run = executable(("once", self.identity), self, point, self.operands)
        return jax.device_get(run(point, self.operands))

    def map(self, points: Any, batch: int) -> Any:
        """The results along the leading axis of `points`, `batch` at a time, as NumPy arrays."""
        count = len(jax.tree.leaves(points)[0])
        results = jax.tree.map(lambda s: np.empty((count, *s.shape), s.dtype), self.shapes)
        for start in range(0, count, batch):
            rows = np.minimum(np.arange(start, start + batch), count - 1)
            part = jax.tree.map(lambda leaf, rows=rows: leaf[rows], points)
            run = executable(("map", self.identity), jax.vmap(self, (0, None)), part, self.operands)
            outputs = jax.tree.leaves(run(part, self.operands))
            for result, output in zip(jax.tree.leaves(results), outputs, strict=True):
                result[rows] = output
        return results


def hoisted(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """`function`, with all that does not depend on its arguments computed now.

    XLA leaves such work inside a loop on a CPU. In a count's log density, it is most of the work.
    """
    closed, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*example)
    whole = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)[0]
    varying, early, late = set(whole.invars), [], []
    for equation in whole.eqns:
        if any(x in varying for x in equation.invars if not isinstance(x, Literal)):
            varying.update(equation.outvars)
        (late if varying.intersection(equation.outvars) else early).append(equation)
    read = [*(x for equation in late for x in equation.invars), *whole.outvars]
    known = list(dict.fromkeys(x for x in read if not isinstance(x, Literal) and x not in varying))

    def part(inputs: list[Any], equations: list[Any], outputs: list[Any]) -> Any:
        info = whole.debug_info._replace(arg_names=None, result_paths=None)
        return jaxpr_as_fun(ClosedJaxpr(Jaxpr([], inputs, outputs, equations, debug_info=info), []))

    values = part(list(whole.constvars), early, known)(*closed.consts)
    rest = part([*known, *whole.invars], late, list(whole.outvars))
    structure = jax.tree.structure(shapes)
    return lambda *x: jax.tree.unflatten(structure, rest(*values, *jax.tree.leaves(x)))


def dependencies(
    function: Callable[[Any, Any], Mapping[Any, Any]], values: Mapping[str, Any], arguments: Any
) -> dict[Any, list[str]]:
    """For each entry of `function(values, arguments)`, the names in `values` that can change it.

    This reads the program instead of probing it, so it also finds an edit that acts in the tails.
    """
    closed, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(values, arguments)
    owners = [key for key in sorted(shapes) for _ in jax.tree.leaves(shapes[key])]
    found = {}
    for key in shapes:
        _, used = dce_jaxpr(closed.jaxpr, [owner == key for owner in owners])
        found[key] = [name for name, use in zip(sorted(values), used, strict=False) if use]
    return found
