"""The age structure of a hunted population, from the ages of the animals killed."""

from envbayes.models.harvest.model import Harvest
from envbayes.models.harvest.prediction.leslie import HarvestLeslie
from envbayes.models.harvest.results import HarvestFit
from envbayes.models.harvest.simulate import Simulation, simulate

__all__ = ["Harvest", "HarvestFit", "HarvestLeslie", "Simulation", "simulate"]
