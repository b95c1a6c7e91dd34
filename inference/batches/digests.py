"""Digests of what decides a fit or its scores, which stay the same from one run to the next."""

import inspect
import io
from functools import partial
from importlib import metadata
from pathlib import Path
from types import CodeType
from typing import Any

import cloudpickle

from .ledger import digest


class _Placeless(cloudpickle.Pickler):
    """A function is the same after lines are added above it, or in another kernel's cell."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, CodeType):
            parts = (obj.co_code, obj.co_consts, obj.co_names, obj.co_varnames, obj.co_freevars)
            return tuple, ((*parts, obj.co_argcount, obj.co_flags, obj.co_exceptiontable),)
        return super().reducer_override(obj)


def content(value: Any) -> str:
    _Placeless(file := io.BytesIO()).dump(value)
    return digest(file.getvalue())


def code(function: Any) -> str:
    """What a notebook defines is pickled whole. Of a module, only the name is: add its text."""
    if isinstance(function, partial):
        given = (*function.args, *function.keywords, *function.keywords.values())
        return digest(*map(code, (function.func, *given)))
    file = getattr(inspect.getmodule(function), "__file__", None)
    files = [Path(file), Path(file).with_name("program.py")] if file else []
    texts = [x.read_bytes() for x in files if x.is_file() and function.__module__ != "__main__"]
    return digest(metadata.version("hedgerow"), content(function), *texts)
