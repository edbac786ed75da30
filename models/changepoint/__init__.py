"""Change points in a monitoring network: whether, when and by how much one area changed."""

from envbayes.models.changepoint.model import ChangePoint
from envbayes.models.changepoint.published.estimate import ChangePointEstimate
from envbayes.models.changepoint.results.intervention import InterventionFit
from envbayes.models.changepoint.results.posterior import ChangePointFit
from envbayes.models.changepoint.simulate import Simulation, add_shift, simulate

__all__ = [
    "ChangePoint",
    "ChangePointEstimate",
    "ChangePointFit",
    "InterventionFit",
    "Simulation",
    "add_shift",
    "simulate",
]
