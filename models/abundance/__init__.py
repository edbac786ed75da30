"""Abundance or presence in every cell of a map, from a survey of some of them."""

from envbayes.models.abundance.model import Abundance
from envbayes.models.abundance.prediction.totals import Prediction
from envbayes.models.abundance.results import AbundanceFit
from envbayes.models.abundance.simulate import Simulation, simulate

__all__ = ["Abundance", "AbundanceFit", "Prediction", "Simulation", "simulate"]
