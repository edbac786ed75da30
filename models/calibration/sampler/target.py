"""What NUTS samples."""

import pymc as pm

from envbayes.inference.logp.target import Target
from envbayes.models.calibration.graph.marginal import build_likelihood
from envbayes.models.calibration.graph.priors import least_squares
from envbayes.models.calibration.graph.readings import Readings
from envbayes.models.calibration.options import COEFFICIENTS


def build_target(graph: pm.Model, readings: Readings) -> Target:
    """The graph's compiled density. Its chains start around the least-squares coefficients."""
    start = readings.split(least_squares(readings), COEFFICIENTS)
    return Target(graph, build_likelihood(readings), start)
