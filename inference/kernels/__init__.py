"""The kernel, and what a model's moves are made of. Models import these names."""

# ruff: noqa: F401

from .blocks import Collapsed, Flow, Move, State, Whole
from .correction import correct, entrywise, rounding
from .gaussian_field import NODES, QUARTER, normal_mean, orbit, pointwise_gaussians, retuned
from .sweep import Sweep
