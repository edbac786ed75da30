"""A generalised linear model for each group, with chosen coefficients pooled."""

from envbayes.models.grouped.model import Grouped
from envbayes.models.grouped.results import GroupedFit
from envbayes.models.grouped.simulate import Simulation, simulate

__all__ = ["Grouped", "GroupedFit", "Simulation", "simulate"]
