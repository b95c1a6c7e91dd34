"""Functions as pytrees: arrays are the leaves, and the static part identifies the code.

A cache keyed on a model function goes stale when a global, a helper or an array that it reads is
changed. So a model is traced afresh in every call, once for each shape, and executables are kept by
a fingerprint of what it does now.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property
from types import FunctionType
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from ..arrays import pytree, static
from .compiling import executable
from .fingerprints import fingerprint
from .jaxprs import copied, inputs_of, only_copies, pruned
from .numpyro_internals import flatten

T = TypeVar("T")
_MOST_SHARED = 256
_traces: ContextVar[dict[Hashable, Any] | None] = ContextVar("traces", default=None)


class Skeleton(NamedTuple):
    """A pytree without its arrays. `rest` has None for those, and a type and value for the rest."""

    structure: Any
    rest: tuple[Any, ...]

    def filled(self, arrays: Any) -> Any:
        each = iter(arrays)
        return self.structure.unflatten([next(each) if x is None else x[1] for x in self.rest])


def is_array(leaf: Any) -> bool:
    """Python's whole numbers, flags and strings stay static: they serve as sizes and switches."""
    numbers = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "fiub"
    return numbers or isinstance(leaf, float | jax.Array | jax.ShapeDtypeStruct)


def split(tree: Any, chosen: Callable[[Any], bool] = is_array) -> tuple[list[Any], Skeleton]:
    """The `chosen` leaves, in the precision at hand, and the rest."""
    leaves, structure = flatten(tree)
    rest = tuple(None if chosen(x) else (type(x), x) for x in leaves)
    arrays = [_cast(x) for x, other in zip(leaves, rest, strict=True) if other is None]
    return arrays, Skeleton(structure, rest)


def _cast(leaf: Any) -> Any:
    array = np.asarray(leaf) if isinstance(leaf, float | np.generic) else leaf
    dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    return array if array.dtype == dtype else np.asarray(array, dtype)  # pyright: ignore


@contextmanager
def sharing(traces: dict[Hashable, Any]) -> Iterator[None]:
    """Within it, what is traced once is kept in `traces`, which must not outlive a user's call."""
    token = _traces.set(traces)
    try:
        yield
    finally:
        _traces.reset(token)


def once(who: Hashable, arrays: list[Any], skeleton: Skeleton, make: Callable[[], T]) -> T:
    """`make()`, or what it gave before for such inputs, unless one of them may have changed."""
    traces = _traces.get()
    if traces is None or not all(x is None or _is_constant(x[1]) for x in skeleton.rest):
        return make()
    types = tuple((x.shape, x.dtype) for x in arrays)
    key, found = (who, skeleton, types, jax.dtypes.canonicalize_dtype(float)), None
    with suppress(TypeError, ValueError):  # a user's pytree may hold arrays in its structure
        found = traces.pop(key, None)
    found = make() if found is None else found
    with suppress(TypeError, ValueError):
        traces[key] = found
        if len(traces) > _MOST_SHARED:
            del traces[next(iter(traces))]
    return found


def _is_constant(leaf: Any) -> bool:
    plain = isinstance(leaf, FunctionType) and not leaf.__closure__
    return plain or isinstance(leaf, str | int | np.integer | np.bool_ | type)


class Code:
    """A function's jaxpr. `used` tells which arrays it reads; the point's come last.

    point, shapes: its last argument and its result, with shapes in place of arrays.
    """

    _result: Skeleton

    def __init__(self, arrays: list[Any], skeleton: Skeleton) -> None:
        def flat(*inputs: Any) -> list[Any]:  # a fresh function, which defeats JAX's own cache
            function, arguments, point = skeleton.filled(inputs)
            outputs, self._result = split(function(*arguments, *point))
            return outputs

        closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*arrays)
        self.point = skeleton.filled(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays)[2]
        count = len(jax.tree.leaves(self.point))
        self._jaxpr, used = pruned(closed, [False] * (len(arrays) - count) + [True] * count)
        self.used, self.shapes = used[: len(used) - count], self._result.filled(shapes)

    @cached_property
    def identity(self) -> tuple[Any, ...]:
        return fingerprint(self._jaxpr), self._result

    @cached_property
    def copies(self) -> bool:
        return only_copies(self._jaxpr)

    @cached_property
    def parents(self) -> dict[Any, list[str]]:
        """From a mapping to a mapping: for each entry of the result, those that can change it.

        This reads the program and does not probe it, so it finds an edit that acts in the tails.
        """
        owners = [key for key in sorted(self.shapes) for _ in split(self.shapes[key])[0]]
        names, found = sorted(self.point[0]), {}
        for key in self.shapes:
            used = inputs_of(self._jaxpr, [owner == key for owner in owners])[sum(self.used) :]
            found[key] = [name for name, use in zip(names, used, strict=True) if use]
        return found

    def __call__(self, arrays: list[Any], *point: Any) -> Any:
        return self._result.filled(self.flat(arrays, *point))

    def flat(self, arrays: list[Any], *point: Any) -> list[Any]:
        return jaxpr_as_fun(self._jaxpr)(*arrays, *flatten(point)[0])

    def on_host(self, arrays: list[Any], *point: Any) -> Any:
        if self.copies:
            return self._result.filled(copied(self._jaxpr, [*arrays, *flatten(point)[0]]))
        run = executable(bound(Code.flat, self, arrays), *point)
        return self._result.filled(map(np.asarray, run(*point)))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self.identity == other.identity)

    def __hash__(self) -> int:
        return hash(self.identity[0])

    def __repr__(self) -> str:
        return f"Code({self.identity[0].hex()})"


class Call(NamedTuple):
    """A function that is traced only where it is used."""

    skeleton: Skeleton

    def __call__(self, arrays: list[Any], *more: Any) -> Any:
        function, arguments = self.skeleton.filled(arrays)
        return function(*arguments, *more)


@pytree
class Program:
    """A function with its leading arguments, from `traced` or `bound`."""

    code: Any = static()
    arrays: list[Any]

    def __call__(self, *point: Any) -> Any:
        return self.code(self.arrays, *point)

    def evaluate(self, *point: Any) -> Any:
        """The result of a traced program, as NumPy arrays."""
        return self.code.on_host(self.arrays, *point)

    def map(self, points: Any, axes: int = 1, most: int = 1000) -> Any:
        """As `evaluate`, along so many leading `axes`, at no more than `most` points a call."""
        leading = jax.tree.leaves(points)[0].shape[:axes]
        flat = jax.tree.map(lambda x: np.reshape(x, (-1, *x.shape[axes:])), points)
        (shapes, skeleton), count = split(self.code.shapes), int(np.prod(leading))
        batch = int(np.clip(1_000_000 // max(sum(x.size for x in shapes), 1), 1, most))
        results, run = [np.empty((count, *x.shape), x.dtype) for x in shapes], None
        for start in range(0, count, batch):
            rows = np.minimum(np.arange(start, start + batch), count - 1)
            part = jax.tree.map(lambda leaf, rows=rows: leaf[rows], flat)
            run = run or executable(bound(_mapped, self.code, jax.device_put(self.arrays)), part)
            for result, output in zip(results, run(part), strict=True):
                result[start : start + batch] = np.asarray(output)[: count - start]
        return skeleton.filled(x.reshape(*leading, *x.shape[1:]) for x in results)


def _mapped(code: Code, arrays: list[Any], points: Any) -> Any:
    return jax.vmap(code.flat, (None, 0))(arrays, points)


def bound(function: Callable[..., Any], *arguments: Any) -> Program:
    """For the package's own functions, which read nothing that a user can edit."""
    arrays, skeleton = split((function, arguments))
    return Program(Call(skeleton), arrays)


def traced(function: Callable[..., Any], *arguments: Any, at: Any = None) -> Program:
    """`function(*arguments, point)` as it behaves now, for any point like `at`; or without one.

    It keeps only the arrays that it reads, so an unused image never forces a compilation. A closure
    is traced every time.
    """
    arrays, skeleton = split((function, arguments, () if at is None else (at,)))
    code = once(None, arrays, skeleton, lambda: Code(arrays, skeleton))
    hash(code)  # its fingerprint, in the precision that it was traced in
    return Program(code, [x for x, use in zip(arrays, code.used, strict=False) if use])


def examined(function: Callable[..., Any], *arguments: Any, at: Any = None) -> Code:
    """As `traced`, where only the `shapes` or the `parents` are wanted."""
    arrays, skeleton = split((function, arguments, () if at is None else (at,)))
    return once(None, arrays, skeleton, lambda: Code(arrays, skeleton))
