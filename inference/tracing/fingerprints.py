"""A digest of all that a traced program computes."""

import hashlib
import uuid
from collections.abc import Iterator
from enum import Enum
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, jaxprs_in_params

_PLAIN = (type(None), bool, int, float, complex, str, np.dtype, np.generic, Enum)
_SPELT_OUT = ("UnspecifiedValue", "Mesh", "AbstractMesh", "NamedSharding")  # by their repr
# Rules for derivatives, which are no part of the lowered text either.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")


class _Opaque(Exception):
    pass


def fingerprint(program: Any) -> bytes:
    """Of its equations; or, if one of them holds an object of an unknown kind, its lowered text.

    Lowering costs about as much as tracing, on every fit.
    """
    digest = hashlib.sha256(repr(jax.config.values["jax_threefry_partitionable"]).encode())
    try:
        digest.update(_described(program, {}).encode())
    except _Opaque:
        example = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in program.in_avals)
        text = jax.jit(jaxpr_as_fun(program)).lower(*example).as_text()
        digest.update(text.encode())
        if "callback" in text:  # what the host does is in no text
            digest.update(uuid.uuid4().bytes)
        # Some JAX versions pass closed-over arrays beside the text instead of inside it.
        digest.update(repr([_array(x) for x in _constants(program)]).encode())
    return digest.digest()


def _described(value: Any, seen: dict[int, str]) -> str:
    if isinstance(value, _PLAIN) or type(value).__name__ in _SPELT_OUT:
        return repr(value)
    if type(value).__name__ == "PRNGImpl":
        return value.name
    if isinstance(value, tuple | list):
        return f"({','.join(_described(x, seen) for x in value)})"
    if isinstance(value, np.ndarray | jax.Array):
        return _array(value)
    if not isinstance(value, ClosedJaxpr | Jaxpr):
        raise _Opaque
    if id(value) not in seen:
        constants = [_array(x) for x in getattr(value, "consts", ())]
        text = "\n".join([*constants, *_equations(getattr(value, "jaxpr", value), seen)])
        seen[id(value)] = hashlib.sha256(text.encode()).hexdigest()
    return seen[id(value)]


def _equations(jaxpr: Any, seen: dict[int, str]) -> Iterator[str]:
    numbers: dict[Any, int] = {}

    def new(variables: Any) -> list[Any]:
        for x in variables:
            numbers[x] = len(numbers)
        return [(x.aval.shape, str(x.aval.dtype)) for x in variables]

    def old(atoms: Any) -> list[Any]:
        return [f"{x.aval}{_array(x.val)}" if isinstance(x, Literal) else numbers[x] for x in atoms]

    if jaxpr.effects:
        raise _Opaque
    yield f"{new(jaxpr.constvars)}{new(jaxpr.invars)}"
    for equation in jaxpr.eqns:
        own = {n: _described(x, seen) for n, x in equation.params.items() if n not in _RULES}
        yield f"{equation.primitive.name}{own}{old(equation.invars)}{new(equation.outvars)}"
    yield str(old(jaxpr.outvars))


def _array(value: Any) -> str:
    if jax.numpy.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype.str}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _constants(jaxpr: Any) -> Iterator[Any]:
    """The arrays that a program and the programs nested in it close over."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield from (x.val for x in equation.invars if isinstance(x, Literal) and np.ndim(x.val))
        for nested in jaxprs_in_params(equation.params):
            yield from _constants(nested)
