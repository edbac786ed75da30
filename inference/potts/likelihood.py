"""A hidden field's likelihood with its labels summed out, by path sampling.

EM's own approximation will not do for BIC. It lets a site vouch for its neighbours and they for it,
so a needless class gains about as much as BIC charges for it.
"""

import math

import numpy as np
from scipy.special import logsumexp

from envbayes.inference.potts import kernels
from envbayes.inference.potts.constant import step_after

WORK = 3e5  # sites and pairs visited on a rung
MIN_SWEEPS, MAX_SWEEPS = 30, 1000
PAST_THE_PEAK = 5.0  # a fall in log-likelihood


def sweeps_a_rung(field: kernels.Field) -> int:
    return int(np.clip(WORK / (len(field.order) + len(field.pairs)), MIN_SWEEPS, MAX_SWEEPS))


def log_likelihood(field: kernels.Field, emission: np.ndarray, spatial: float | None) -> float:
    """At a dependence, or with None at the best one.

    It is exact at zero. Its slope is the mean agreement given the data, less that with no data.
    """
    n_classes, n_sites = emission.shape
    total = best = float(logsumexp(emission, axis=0).sum() - n_sites * math.log(n_classes))
    if n_classes == 1 or spatial == 0 or not math.isfinite(total):
        return total
    rng, count = np.random.default_rng(0), sweeps_a_rung(field)
    given, free = emission.argmax(axis=0), rng.integers(n_classes, size=n_sites)
    at, step, slope, end = 0.0, 0.0, 0.0, spatial or kernels.MAX_SPATIAL
    while True:
        seen = kernels.gibbs(field, given, emission, at, count, kernels.seed_from(rng))
        prior = kernels.prior_sweeps(
            field.pairs, free, n_classes, at, count, kernels.seed_from(rng)
        )
        before, slope = slope, seen[count // 10 :].mean() - prior[count // 10 :].mean()
        total += step * (before + slope) / 2
        best = max(best, total)
        if at >= end or (spatial is None and total < best - PAST_THE_PEAK):
            return best if spatial is None else total
        step = min(step_after(at, prior), end - at + 1e-12)
        at += step
