"""Where a chain starts: an EM estimate, with its classes matched to the priors."""

import numpy as np
import pymc as pm

from envbayes.data.space.circular import TURN
from envbayes.inference.core.prior_forms import margins
from envbayes.inference.core.priors import Prior
from envbayes.inference.core.support import log_density
from envbayes.inference.potts.alignment import matching
from envbayes.inference.potts.em import Estimate
from envbayes.models.cylindrical.graph.priors import Priors, are_exchangeable, turn_start
from envbayes.models.cylindrical.options import CLASS_PARAMETERS

type Start = dict[str, np.ndarray]  # some variables' values, on their natural scale


def starting_point(graph: pm.Model, priors: Priors, estimate: Estimate) -> Start:
    """The estimate's classes, matched to the priors. What a prior rules out is left to PyMC."""
    n_classes = len(estimate.probabilities)
    values, logps = {}, {}  # each by (class of the priors, class of the estimate)
    for name in CLASS_PARAMETERS:
        class_priors = np.broadcast_to(margins(priors[name]), n_classes)
        estimates = np.tile(estimate.parameters[name], (n_classes, 1))
        if name == "location":
            lowest = np.broadcast_to(turn_start(priors[name]), n_classes)[:, None]
            estimates = (estimates - lowest) % TURN + lowest
        # A value at the very edge of its range would be infinite on the sampler's scale.
        values[name] = np.where(estimates == 0, 1e-6, estimates)
        logps[name] = np.array([*map(_affinity, class_priors, values[name])])

    classes = order = np.arange(n_classes)
    if not are_exchangeable(priors):
        tie_break = 1e-6 * np.eye(n_classes)
        order = matching(sum((logp.clip(-1e6, 1e6) for logp in logps.values()), tie_break))
    start = {"labels": np.argsort(order)[estimate.labels]}
    for name, logp in logps.items():
        if graph[name] in graph.free_RVs and np.isfinite(logp[classes, order]).all():
            start[name] = values[name][classes, order]
    return start


def _affinity(prior: Prior | float, estimates: np.ndarray) -> np.ndarray:
    """How well some estimates suit one class's prior, on the scale of a log density."""
    if not isinstance(prior, Prior):
        return -abs(estimates - prior) / estimates.std().clip(1e-9)
    return np.nan_to_num(log_density(prior, estimates), neginf=-np.inf)
