"""Fit, describe and store any NumPyro model. This package knows none of hedgerow's models."""

from .batches import fit_many
from .description import describe
from .errors import ConvergenceWarning, FitWarning, InputError
from .sampling import sample
from .storage import load, save

__all__ = [
    "ConvergenceWarning",
    "FitWarning",
    "InputError",
    "describe",
    "fit_many",
    "load",
    "sample",
    "save",
]
