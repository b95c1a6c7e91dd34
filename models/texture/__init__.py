"""Where is there a correlated patch in noise? After Arias-Castro and others (2018)."""

from typing import TYPE_CHECKING, Any

from . import program
from .bounds import risk_bound
from .cases import simulate
from .data import prepare
from .figure import plot
from .prediction import predict
from .sampling import fit
from .scanning import scan
from .summary import summarize

if TYPE_CHECKING:
    from .program import model

__all__ = [
    "fit",
    "model",
    "plot",
    "predict",
    "prepare",
    "risk_bound",
    "scan",
    "simulate",
    "summarize",
]


def __getattr__(name: str) -> Any:
    if name == "model":  # looked up on each use, so that it follows a reload of `program`
        return program.model
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*globals(), "model"]
