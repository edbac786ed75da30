"""What NUTS samples."""

import pymc as pm

from envbayes.inference.logp.laplace import whitened
from envbayes.inference.logp.skews import unskewed
from envbayes.inference.logp.target import Target
from envbayes.models.calibration.graph.marginal import build_likelihood
from envbayes.models.calibration.graph.priors import least_squares
from envbayes.models.calibration.graph.readings import Readings
from envbayes.models.calibration.options import ALPHA, COEFFICIENTS


def build_target(graph: pm.Model, readings: Readings) -> Target:
    """The graph's compiled density. Its mode is sought from the least-squares coefficients."""
    start = readings.split(least_squares(readings), COEFFICIENTS)
    target = Target(graph, build_likelihood(readings), start, adaptation="diag")
    # A field's mean is known less well as its sill and its range grow.
    return unskewed(whitened(target, target.priors.coordinates(ALPHA)))
