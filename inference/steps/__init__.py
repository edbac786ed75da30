"""Step methods that work in any PyMC model."""

from envbayes.inference.steps.base import Shortcut, Step
from envbayes.inference.steps.grid import GridGibbs
from envbayes.inference.steps.potts import MeanFieldEM, SwendsenWang
from envbayes.inference.steps.recursive import ProposalRecursive
from envbayes.inference.steps.scalar import ElementSlice, ScalarMetropolis, ScalarSlice

__all__ = [
    "ElementSlice",
    "GridGibbs",
    "MeanFieldEM",
    "ProposalRecursive",
    "ScalarMetropolis",
    "ScalarSlice",
    "Shortcut",
    "Step",
    "SwendsenWang",
]
