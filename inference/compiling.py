"""Compile a program once, with the effort that its use deserves."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import cache
from typing import Any

import jax

_MOST_EXECUTABLES = 96
_UNSPLIT = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
_executables: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()


def executable(
    identity: Hashable,
    function: Callable[..., Any],
    *inputs: Any,
    one_thread: bool = False,
    thorough: bool = False,
) -> Any:
    """`function` compiled for `inputs`. `identity` must determine everything that it computes.

    Both options concern CPUs. `one_thread` is for callers that fill the cores themselves: XLA's own
    split of a loop among threads gains them nothing, and makes some stencils five times slower.
    `thorough` takes two or three times as long, and makes loops over large arrays up to 1.6 times
    as fast.
    """
    types = tuple(jax.typeof(leaf) for leaf in jax.tree.leaves(inputs))
    key = identity, types, one_thread, thorough, str(jax.config.values["jax_default_device"])
    with _lock:
        if key not in _executables:
            lowered = jax.jit(lambda *x: function(*x)).lower(*inputs)
            _executables[key] = lowered.compile(options(one_thread, thorough))
            if len(_executables) > _MOST_EXECUTABLES:
                _executables.popitem(last=False)
        _executables.move_to_end(key)
        return _executables[key]


def options(one_thread: bool, thorough: bool) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    wanted = {"xla_cpu_parallel_codegen_split_count": cores()}
    wanted |= (_UNSPLIT if one_thread else {}) | ({} if thorough else _QUICK)
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@cache
def _is_known(name: str, value: Any) -> bool:
    """XLA's options come and go between versions."""
    try:
        jax.jit(lambda: ()).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
