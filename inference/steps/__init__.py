"""Step methods that work in any PyMC model."""

from envbayes.data.core.aliases import released_names
from envbayes.inference.logp.compiled import CompiledLogp
from envbayes.inference.steps.base import Step
from envbayes.inference.steps.grid import GridGibbs
from envbayes.inference.steps.potts import MeanFieldEM, SwendsenWang
from envbayes.inference.steps.recursive import ProposalRecursive
from envbayes.inference.steps.scalar import ElementSlice, ScalarMetropolis, ScalarSlice

__all__ = [
    "CompiledLogp",
    "ElementSlice",
    "GridGibbs",
    "MeanFieldEM",
    "ProposalRecursive",
    "ScalarMetropolis",
    "ScalarSlice",
    "Step",
    "SwendsenWang",
]

__getattr__ = released_names(__name__)
