"""Climate modes and their drivers: rotated EOFs, each with a regression that has ARMA errors."""

from envbayes.models.modes.model import Modes
from envbayes.models.modes.published.estimate import ModesEstimate
from envbayes.models.modes.results.posterior import ModesFit
from envbayes.models.modes.simulate import Simulation, simulate

__all__ = ["Modes", "ModesEstimate", "ModesFit", "Simulation", "simulate"]
