"""What NUTS samples."""

import numpy as np
import pymc as pm

from envbayes.inference.logp.target import Target
from envbayes.models.calibration.graph.marginal import build_likelihood
from envbayes.models.calibration.graph.priors import least_squares
from envbayes.models.calibration.graph.readings import Readings
from envbayes.models.calibration.options import ALPHA, GAMMA


def build_target(graph: pm.Model, readings: Readings) -> Target:
    """The graph's compiled density. Its chains start around the least-squares coefficients."""
    gamma, alpha = np.split(least_squares(readings), [readings.sizes[GAMMA]])
    return Target(graph, build_likelihood(readings), {GAMMA: gamma, ALPHA: alpha})
