"""Judge draws, lay them out and store them. Models import these names."""

# ruff: noqa: F401

from .attributes import announce, attributes, joint_attributes, messages, noise_terms, parameters
from .datatree import as_tree, assemble, counted, draws_of, groups_of
from .diagnostics import Diagnosis, diagnose, rhat_and_ess
from .discoveries import discoveries
from .draws import Draws, Moments, Run
from .progress import Progress
from .screening import columns, screen
