"""Regimes in a map of currents, winds or waves: a hidden Potts field on the cylinder."""

from envbayes.models.cylindrical.graph.distribution import Cylindrical
from envbayes.models.cylindrical.model import CylindricalField
from envbayes.models.cylindrical.published import CylindricalEstimate
from envbayes.models.cylindrical.results.fit import CylindricalFit
from envbayes.models.cylindrical.results.result import CylindricalResult
from envbayes.models.cylindrical.simulate import Simulation, simulate

__all__ = [
    "Cylindrical",
    "CylindricalEstimate",
    "CylindricalField",
    "CylindricalFit",
    "CylindricalResult",
    "Simulation",
    "simulate",
]
