"""Keep executables on disk, so that a later process need neither trace nor lower them.

A file's path is a digest of this package's sources, the libraries' versions, the machine, and the
program's structure and shapes. A user's model enters only as the fingerprint of its fresh trace. A
program that holds anything else of the user's has no name, and is not kept.
"""

import hashlib
import os
import pickle
import platform
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from numpyro.distributions import Distribution

from ...formats.output import replacing

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "numpyro", "blackjax")
_TRUSTED = ("hedgerow", "builtins", "abc", *_LIBRARIES)
_PLAIN = (type(None), bool, int, float, str, bytes, np.dtype, np.generic)


class _Unnamed(Exception):
    pass


@dataclass(frozen=True)
class Shelf:
    """`folder` belongs to one state of the sources, the libraries and the machine."""

    folder: Path
    reused: list[str]  # what JAX has loaded from its own cache, which it cannot write out again

    @classmethod
    def at(cls, folder: Path) -> "Shelf":
        root, digest = Path(__file__).parents[2], hashlib.sha256()
        for file in sorted(
            x for name in ("inference", "models") for x in (root / name).rglob("*.py")
        ):
            digest.update(file.read_bytes())
        flags = sorted(x for x in os.environ.items() if x[0].startswith(("JAX_", "XLA_")))
        versions = [metadata.version(name) for name in _LIBRARIES]
        digest.update(repr((versions, flags, platform.uname())).encode())
        own, reused = folder / digest.hexdigest()[:24], []
        own.mkdir(0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=own).close()  # raises if it cannot be written
        jax.monitoring.register_event_listener(
            lambda event, **_: reused.append(event) if event.endswith("/cache_hits") else None
        )
        return cls(own, reused)

    def compiled(self, key: Any, inputs: tuple[Any, ...], make: Callable[[], Any]) -> Any:
        if (file := self._file(key)) and (found := _load(file, inputs)):
            return found
        self.reused.clear()
        found = make()
        if file and not self.reused:
            _store(file, found)
        return found

    def _file(self, key: Any) -> Path | None:
        try:
            text = _spelt((jax.device_count(), key))
        except _Unnamed:
            return None
        return self.folder / f"{hashlib.sha256(text.encode()).hexdigest()}.executable"


@cache
def _link_lapack() -> None:
    """JAX does so when it first lowers a call to it, and a loaded call would crash before that."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _load(file: Path, inputs: tuple[Any, ...]) -> Any:
    """None if it is missing or damaged."""
    with suppress(Exception):
        checksum, content = (stored := file.read_bytes())[:32], stored[32:]
        if hashlib.sha256(content).digest() == checksum:
            _link_lapack()
            (code, outputs), devices = pickle.loads(content), jax.devices()[:1]
            given = jax.tree.structure((inputs, {}))
            return serialize_executable.deserialize_and_load(code, given, outputs, None, devices)
    return None


def _store(file: Path, compiled: Any) -> None:
    """Unless JAX cannot spell it out, or the disk is full."""
    with suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(compiled)[::2])
        with replacing(file) as stream:
            stream.write(hashlib.sha256(content).digest() + content)


def _spelt(x: Any) -> str:
    if isinstance(x, _PLAIN):
        return repr(x)
    if isinstance(x, jax.tree_util.PyTreeDef):
        if (node := x.node_data()) and issubclass(node[0], Distribution):
            raise _Unnamed  # its fields are in an order of this process's own
        return _spelt((node, x.children()))
    if isinstance(x, type | FunctionType):
        if x.__module__.partition(".")[0] not in _TRUSTED or "<" in x.__qualname__:
            raise _Unnamed
        return f"{x.__module__}.{x.__qualname__}"
    if isinstance(x, tuple | list):
        return f"{_spelt(type(x))}({','.join(map(_spelt, x))})"
    if type(x).__module__.startswith("hedgerow.") and hasattr(x, "identity"):  # a traced program
        return _spelt(x.identity)
    if type(x).__module__.startswith("hedgerow.") and is_dataclass(x):
        return _spelt((type(x), *(getattr(x, field.name) for field in fields(x))))
    raise _Unnamed
