"""The density of one day's readings given the days before it, in the notation of graph/daily.py.

The day's own gaps and its innovation of the shared signal are integrated out. With A = I - rho * W,
the gaps are exchanged for their own errors u, and the readings' errors are then linear in those and
in the innovation v:

    p(readings) = |A| / |A[gaps, gaps]| * E[prod over i of t(base[i] + (u, v) @ effects[:, i])]

The expectation is over Student-t errors u and a normal v. Each is integrated by quadrature through
the mode, and a normal approximation corrects for their correlation, which is weak. That is exact
for a day with one of them.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import kernel

STEP = 0.5  # of the trapezoid rule in x, whose nodes are at sinh(x) so as to reach heavy tails
OFFSETS = np.sinh(STEP * np.arange(-10, 11))
LOG_WEIGHTS = np.log(STEP * np.cosh(STEP * np.arange(-10, 11)))
MODE_PASSES = 8


@kernel
def day_log_likelihood(
    errors: np.ndarray,
    seen: np.ndarray,
    spatial: np.ndarray,
    sigma: np.ndarray,
    nu: float,
    innovations: np.ndarray,
    innovation_sds: np.ndarray,
) -> np.ndarray:
    """(n_days,): each day's log density, less log |A|.

    `errors` and `seen` are (n_days, n_stations), `spatial` is A and `sigma` is (n_stations,). The
    last two are (n_days,), and an sd of zero means that there is no shared signal.
    """
    n_days, n_stations = errors.shape
    constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu * math.pi) / 2
    logp = np.zeros(n_days)
    effects, log_det = np.empty((0, n_stations)), 0.0
    scales, correction = np.empty(0), 0.0
    for t in range(n_days):
        gaps, read = np.flatnonzero(~seen[t]), np.flatnonzero(seen[t])
        sd = innovation_sds[t]
        if t == 0 or sd != innovation_sds[t - 1] or (seen[t] != seen[t - 1]).any():
            effects, log_det = _effects(spatial, sigma, gaps, read, sd)
            scales, correction = _curvature(effects, nu, len(gaps))
        # From here on every error is in units of its scale.
        base = errors[t][read] / sigma[read]
        for k in range(len(effects)):
            now = errors[t, gaps[k]] / sigma[gaps[k]] if k < len(gaps) else innovations[t] / sd
            base -= now * effects[k]
        logp[t] = _log_expectation(base, effects, scales, nu, len(gaps), constant) + correction
        logp[t] += len(read) * constant - np.log(sigma[read]).sum() - log_det
    return logp


@kernel
def _effects(
    spatial: np.ndarray, sigma: np.ndarray, gaps: np.ndarray, read: np.ndarray, sd: float
) -> tuple[np.ndarray, float]:
    """What each standardised u, and then any v, adds to the readings' standardised errors.

    Gauss-Jordan elimination turns moves of the gaps into moves of their own errors. It also gives
    log |A[gaps, gaps]|, and needs no pivoting as A is diagonally dominant.
    """
    n_gaps = len(gaps)
    moves = np.empty((n_gaps + (sd > 0), len(spatial)))
    for k in range(len(moves)):
        for i in range(len(spatial)):
            moves[k, i] = spatial[i, gaps[k]] if k < n_gaps else -spatial[i].sum()
    log_det = 0.0
    for k in range(n_gaps):
        pivot = moves[k, gaps[k]]
        log_det += math.log(pivot)
        moves[k] /= pivot
        for other in range(len(moves)):
            factor = moves[other, gaps[k]]
            if other != k and factor != 0:
                for i in range(len(spatial)):
                    moves[other, i] -= factor * moves[k, i]
    effects = np.empty((len(moves), len(read)))
    for k in range(len(moves)):
        unit = sigma[gaps[k]] if k < n_gaps else sd
        for i in range(len(read)):
            effects[k, i] = moves[k, read[i]] * unit / sigma[read[i]]
    return effects, log_det


@kernel
def _curvature(effects: np.ndarray, nu: float, n_gaps: int) -> tuple[np.ndarray, float]:
    """Each variable's conditional sd, and the log of what their correlation adds to the integral.

    Both are by the Fisher information.
    """
    size, information = len(effects), (nu + 1) / (nu + 3)
    precision = np.zeros((size, size))
    for j in range(size):
        for k in range(j + 1):
            for i in range(effects.shape[1]):
                precision[j, k] += information * effects[j, i] * effects[k, i]
        precision[j, j] += information if j < n_gaps else 1.0
    scales, correction = np.empty(size), 0.0
    for k in range(size):
        scales[k] = 1 / math.sqrt(precision[k, k])
    for k in range(size):  # elimination, in the lower triangle
        correction -= math.log(precision[k, k] * scales[k] ** 2) / 2
        for j in range(k + 1, size):
            for i in range(k + 1, j + 1):
                precision[j, i] -= precision[j, k] * precision[i, k] / precision[k, k]
    return scales, correction


@kernel
def _log_expectation(
    errors: np.ndarray,
    effects: np.ndarray,
    scales: np.ndarray,
    nu: float,
    n_gaps: int,
    constant: float,
) -> float:
    """log E[prod of (1 + errors^2 / nu)^(-(nu + 1) / 2)], as if its variables were independent.

    `errors` are those at zero, and are moved to the mode by reweighted least squares.
    """
    mode = np.zeros(len(effects))
    for number in range(MODE_PASSES):
        for k in range(len(effects)):
            precision = (nu + 1) / (nu + mode[k] ** 2) if k < n_gaps else 1.0
            score = -precision * mode[k]
            for i in range(len(errors)):
                weight = (nu + 1) / (nu + errors[i] ** 2) if number else 1.0
                precision += weight * effects[k, i] ** 2
                score -= weight * effects[k, i] * errors[i]
            mode[k] += score / precision
            for i in range(len(errors)):
                errors[i] += effects[k, i] * score / precision

    power, inverse = (nu + 1) / 2, 1 / (nu + errors**2)
    total = power * np.log(nu * inverse).sum()
    ratios = np.empty(len(OFFSETS))
    for k in range(len(effects)):
        ratios[:] = 1
        for i in range(len(errors)):
            effect = effects[k, i] * scales[k]
            if effect != 0:
                for node in range(len(OFFSETS)):
                    ratios[node] *= (nu + (errors[i] + effect * OFFSETS[node]) ** 2) * inverse[i]
        for node in range(len(OFFSETS)):
            value = mode[k] + scales[k] * OFFSETS[node]
            if k < n_gaps:
                own = constant - power * math.log1p(value**2 / nu)
            else:
                own = -(value**2 + math.log(2 * math.pi)) / 2
            ratios[node] = own + LOG_WEIGHTS[node] - power * np.log(ratios[node])
        peak = ratios.max()
        total += peak + math.log(np.exp(ratios - peak).sum() * scales[k])
    return total
