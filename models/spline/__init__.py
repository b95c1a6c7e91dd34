"""What smooth curve lies under these points? After Keren and Werman (1994)."""

from typing import TYPE_CHECKING

from ..reloading import live_model
from . import program as program
from .additive.effects import terms
from .cases import score, simulate
from .data import prepare
from .figure import plot
from .prediction import predict
from .sampling import fit, problem
from .summary import summarize

if TYPE_CHECKING:
    from .program import model

__all__ = [
    "fit",
    "model",
    "plot",
    "predict",
    "prepare",
    "problem",
    "score",
    "simulate",
    "summarize",
    "terms",
]

__getattr__, __dir__ = live_model(globals())
