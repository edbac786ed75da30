"""Hierarchical Bayesian analog forecasting of counts."""

from envbayes.models.analog.model import AnalogForecast
from envbayes.models.analog.results.base import AnalogFit
from envbayes.models.analog.simulate import Simulation, simulate

__all__ = ["AnalogFit", "AnalogForecast", "Simulation", "simulate"]
