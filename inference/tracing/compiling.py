"""Compile a program once, with the effort that its use deserves."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax

from ..settings import backend, cores
from .shelf import Shelf

_MOST_EXECUTABLES = 96
_UNSPLIT = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
_executables: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()
_shelf: Shelf | None = None


def keep_in(folder: Path) -> None:
    """From now on, keep compiled programs there for later processes."""
    global _shelf
    _shelf = Shelf.at(folder)
    jax.config.update("jax_compilation_cache_dir", str(_shelf.folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def executable(
    program: Any, *inputs: Any, one_thread: bool = False, thorough: bool = False
) -> Callable[..., Any]:
    """A `Program`, compiled for such inputs. The pytrees' structure is the key of the cache.

    Both options concern CPUs. `one_thread` is for callers that fill the cores themselves: XLA's own
    split of a loop among threads gains them nothing, and makes some stencils five times slower.
    `thorough` takes two or three times as long, and makes loops over large arrays up to 1.6 times
    as fast.
    """
    code, (leaves, structure) = program.code, jax.tree.flatten((program.arrays, inputs))
    types = tuple((x.shape, x.dtype) for x in leaves)
    scope = backend(), str(jax.config.values["jax_default_device"]), jax.numpy.result_type(float)
    key = code, structure, types, scope, one_thread, thorough
    with _lock:
        if (found := _executables.pop(key, None)) is None:
            given, how = (program.arrays, *inputs), options(one_thread, thorough)

            def make() -> Any:
                return jax.jit(lambda *x: code(*x)).lower(*given).compile(how)

            kept = _shelf if backend() == "cpu" else None
            found = kept.compiled((key, sorted(how.items())), given, make) if kept else make()
        _executables[key] = found
        if len(_executables) > _MOST_EXECUTABLES:
            _executables.popitem(last=False)
    return partial(found, program.arrays)


def options(one_thread: bool, thorough: bool) -> dict[str, Any]:
    if backend() != "cpu":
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
