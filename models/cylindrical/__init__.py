"""Regimes in a map of currents, winds or waves: a hidden Potts field on the cylinder."""

from envbayes.data.core.aliases import released_names
from envbayes.models.cylindrical.graph.distribution import Cylindrical
from envbayes.models.cylindrical.model import CylindricalField
from envbayes.models.cylindrical.published import CylindricalEstimate
from envbayes.models.cylindrical.results.fit import CylindricalPosterior
from envbayes.models.cylindrical.results.result import CylindricalResult
from envbayes.models.cylindrical.simulate import Simulation, simulate

__getattr__ = released_names(__name__)
__all__ = [
    "Cylindrical",
    "CylindricalEstimate",
    "CylindricalField",
    "CylindricalFit",
    "CylindricalPosterior",
    "CylindricalResult",
    "Simulation",
    "simulate",
]
