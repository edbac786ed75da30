"""A hidden field's likelihood with its labels summed out, by path sampling.

EM's own approximation will not do for BIC. It counts a site's data as evidence for its neighbours
and theirs for it, so a needless class gains about as much as BIC charges for it.
"""

import math

import numpy as np
from scipy.special import logsumexp

from envbayes.inference.potts import kernels
from envbayes.inference.potts.constant import step_after

WORK = 3e5  # sites and pairs visited on a rung
MIN_SWEEPS, MAX_SWEEPS = 30, 1000
PAST_THE_PEAK = 5.0  # a fall in log-likelihood


def sweeps_per_rung(field: kernels.Field) -> int:
    """The number of sweeps at each value of the dependence, which is lower on a larger field."""
    return int(np.clip(WORK / (len(field.order) + len(field.pairs)), MIN_SWEEPS, MAX_SWEEPS))


def log_likelihood(field: kernels.Field, emission: np.ndarray, spatial: float | None) -> float:
    """The log-likelihood of the data, with the labels summed out.

    d log L / d spatial = E[agreement | data] - E[agreement]

    It is exact at a dependence of zero, and the trapezoid rule carries it from there.

    Parameters
    ----------
    field
        The neighbour graph.
    emission
        (n_classes, n_sites): the log density of each site's data in each class.
    spatial
        The dependence, or None to maximise over it.

    Returns
    -------
    float
        An estimate from a fixed seed.
    """
    n_classes, n_sites = emission.shape
    total = best = float(logsumexp(emission, axis=0).sum() - n_sites * math.log(n_classes))
    if n_classes == 1 or spatial == 0 or not math.isfinite(total):
        return total
    rng, n_sweeps = np.random.default_rng(0), sweeps_per_rung(field)
    burn_in, end = n_sweeps // 10, spatial or kernels.MAX_SPATIAL
    posterior_labels, prior_labels = emission.argmax(axis=0), rng.integers(n_classes, size=n_sites)
    rung = step = grad = 0.0
    while True:
        seed = kernels.seed_from(rng)
        posterior = kernels.gibbs(field, posterior_labels, emission, rung, n_sweeps, seed)
        seed = kernels.seed_from(rng)
        prior = kernels.prior_sweeps(field.pairs, prior_labels, n_classes, rung, n_sweeps, seed)
        previous_grad, grad = grad, posterior[burn_in:].mean() - prior[burn_in:].mean()
        total += step * (previous_grad + grad) / 2
        best = max(best, total)
        if rung >= end or (spatial is None and total < best - PAST_THE_PEAK):
            return best if spatial is None else total
        step = min(step_after(rung, prior), end - rung + 1e-12)
        rung += step
