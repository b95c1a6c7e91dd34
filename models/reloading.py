"""Let a package's `model` follow `importlib.reload` of its `program`."""

from collections.abc import Callable
from typing import Any


def live_model(package: dict[str, Any]) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The `__getattr__` and `__dir__` of the package with these globals."""

    def attribute(name: str) -> Any:
        if name == "model":
            return package["program"].model
        raise AttributeError(f"module {package['__name__']!r} has no attribute {name!r}")

    return attribute, lambda: [*package, "model"]
