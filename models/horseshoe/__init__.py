"""Which pixels hold a sparse, spatially clustered signal? After Jhuang and others (2019)."""

from typing import TYPE_CHECKING, Any

from . import program
from .cases import simulate
from .data import prepare
from .figure import plot
from .prediction import predict
from .sampling import fit
from .summary import summarize

if TYPE_CHECKING:
    from .program import model

__all__ = ["fit", "model", "plot", "predict", "prepare", "simulate", "summarize"]


def __getattr__(name: str) -> Any:
    if name == "model":  # looked up on each use, so that it follows a reload of `program`
        return program.model
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*globals(), "model"]
