"""Load the function that `--model-file` names."""

import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from .options import UsageError


def model_path(flag: str) -> tuple[Path, str]:
    """The file, and the function's name."""
    text, _, function = flag.rpartition(":")
    return (Path(text), function) if text and function.isidentifier() else (Path(flag), "model")


def load_model(flag: str, package: str) -> Callable[..., Any]:
    """Run the file as a module of `package`, so that a copy of its `program.py` works unchanged."""
    path, function = model_path(flag)
    try:
        source = path.read_bytes()
    except OSError as error:
        raise UsageError(f"Cannot read the model file {path}: {error.strerror}.") from error

    module = ModuleType(f"{package}._edited")
    module.__package__, module.__file__ = package, str(path)
    sys.modules[module.__name__] = module
    sys.path.append(str(path.absolute().parent))  # for helpers that lie beside it
    try:
        exec(compile(source, path, "exec"), module.__dict__)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        where = "".join([f" at line {f.lineno}" for f in frames if f.filename == str(path)][-1:])
        raise UsageError(f"{path} failed{where}: {type(error).__name__}: {error}") from error
    if not callable(getattr(module, function, None)):
        raise UsageError(f"{path} has no function '{function}'. Name one as {path}:FUNCTION.")
    return getattr(module, function)
