"""Cut, split and run jaxprs. With `fingerprints`, all that rests on their structure."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jax.interpreters.partial_eval import dce_jaxpr

from ..settings import computing_in


def pruned(program: ClosedJaxpr, kept: list[bool]) -> tuple[ClosedJaxpr, list[bool]]:
    """Without the inputs that nothing reads, unless they are to be `kept`; and which are left."""
    jaxpr, used = dce_jaxpr(program.jaxpr, [True] * len(program.out_avals), instantiate=kept)
    return ClosedJaxpr(jaxpr, program.consts), used


def inputs_of(program: ClosedJaxpr, outputs: list[bool]) -> list[bool]:
    return dce_jaxpr(program.jaxpr, outputs)[1]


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
    """Whether it only hands its arrays on. NumPy then runs it, so no size of data compiles it."""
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


def in_precision(dtype: str, function: Callable[..., Any], *trees: Any) -> Any:
    """`function(*trees)` in our precision, also when a user's `jit` or `vmap` gets to it later.

    JAX batches and lowers an operation in the precision of that moment, and many then go wrong.
    """
    leaves, structure = jax.tree.flatten(trees)
    run = jax.jit(lambda *x: function(*structure.unflatten(x)))
    with computing_in(dtype):
        shapes = jax.tree.structure(run.eval_shape(*leaves))
        found = _scoped.bind(*leaves, dtype=dtype, run=lambda *x: jax.tree.leaves(run(*x)))
    return shapes.unflatten(found)


def _evaluated(*inputs: Any, dtype: str, run: Any) -> Any:
    with computing_in(dtype):
        return run(*inputs)


def _shapes(*inputs: Any, dtype: str, run: Any) -> Any:
    with computing_in(dtype):
        return jax.make_jaxpr(run)(*inputs).out_avals


def _lowered(context: Any, *inputs: Any, dtype: str, run: Any) -> Any:
    with computing_in(dtype):
        return mlir.lower_fun(run)(context, *inputs)


def _batched(inputs: Any, axes: Any, *, dtype: str, run: Any) -> Any:
    found = _scoped.bind(*inputs, dtype=dtype, run=jax.jit(jax.vmap(run, tuple(axes))))
    return found, [0] * len(found)


_scoped = Primitive("in_precision")
_scoped.multiple_results = True
_scoped.def_impl(_evaluated)
_scoped.def_abstract_eval(_shapes)
mlir.register_lowering(_scoped, _lowered)
batching.primitive_batchers[_scoped] = _batched
