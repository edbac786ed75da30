"""Abundance or presence in every cell of a map, from a survey of part of it."""

from envbayes.models.abundance.model import Abundance
from envbayes.models.abundance.prediction.totals import Prediction
from envbayes.models.abundance.results.backtest import BlockBacktest
from envbayes.models.abundance.results.fit import AbundanceFit
from envbayes.models.abundance.simulate import (
    Simulation,
    SurveySimulation,
    simulate,
    simulate_survey,
)

__all__ = [
    "Abundance",
    "AbundanceFit",
    "BlockBacktest",
    "Prediction",
    "Simulation",
    "SurveySimulation",
    "simulate",
    "simulate_survey",
]
