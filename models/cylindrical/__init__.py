"""Regimes in a map of currents, winds or waves: a hidden Potts field on the cylinder."""

from envbayes.models.cylindrical.graph.distribution import Cylindrical
from envbayes.models.cylindrical.model import CylindricalField
from envbayes.models.cylindrical.results.result import CylindricalFit
from envbayes.models.cylindrical.simulate import Simulation, simulate

__all__ = ["Cylindrical", "CylindricalField", "CylindricalFit", "Simulation", "simulate"]
