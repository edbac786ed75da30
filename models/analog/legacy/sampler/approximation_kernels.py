"""A compiled normal approximation to the posterior of the coefficients, given the scalars."""

import math
from typing import NamedTuple

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import dot, log
from envbayes.models.analog.legacy.history import Basis, History
from envbayes.models.analog.legacy.sampler.likelihood_kernels import Level, Noise, likelihood_grad
from envbayes.models.analog.legacy.sampler.process_kernels import (
    FORCED,
    FREE,
    Process,
    ProcessData,
    apply_operators,
    build_process,
    innovations_logp,
)


class Surrogate(NamedTuple):
    """The counts, approximated as independent normal measurements of the coefficients."""

    precision: np.ndarray  # (time, component), as is `measured`
    measured: np.ndarray


class Normal(NamedTuple):
    """The posterior under a surrogate: cholesky' @ coefficients ~ Normal(centre, 1)."""

    cholesky: np.ndarray  # (time, time, component): the precision's lower Cholesky factor
    centre: np.ndarray  # (time, component): that unit normal's mean
    log_jacobian: float  # from it to the coefficients


@kernel
def _solve_lower(cholesky: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Overwrite values (time, component) with cholesky^-1 @ values, and return them."""
    for t in range(len(values)):
        row = values[t]
        for s in range(t):
            factor, known = cholesky[t, s], values[s]
            for k in range(len(row)):
                row[k] -= factor[k] * known[k]
        row /= cholesky[t, t]
    return values


@kernel
def approximate_posterior(process: Process, surrogate: Surrogate) -> Normal:
    """The coefficients' normal posterior under the process and the surrogate. For each component,

    cholesky @ cholesky' = operator' @ operator / variance + diag(precision)
    cholesky @ centre    = operator' @ offset / variance + precision * measured
    """
    operators = process.operators
    precision = 1 / process.variances
    n_times, n_components = process.offset.shape
    forced = operators[FORCED].T @ operators[FORCED]
    free = operators[FREE].T @ operators[FREE]
    cholesky = np.empty((n_times, n_times, n_components))
    inverse_diagonal = np.empty((n_times, n_components))
    remainder = np.empty(n_components)
    logs = np.zeros(n_components)
    for t in range(n_times):
        for s in range(t + 1):
            forced_entry = forced[t, s]
            free_entry = free[t, s]
            for k in range(n_components):
                remainder[k] = (forced_entry if k < process.n_forced else free_entry) * precision[k]
            for r in range(1, s, 2):
                for k in range(n_components):
                    remainder[k] -= (
                        cholesky[t, r, k] * cholesky[s, r, k]
                        + cholesky[t, r - 1, k] * cholesky[s, r - 1, k]
                    )
            if s % 2:
                for k in range(n_components):
                    remainder[k] -= cholesky[t, s - 1, k] * cholesky[s, s - 1, k]
            if s < t:
                for k in range(n_components):
                    cholesky[t, s, k] = remainder[k] * inverse_diagonal[s, k]
        for k in range(n_components):
            cholesky[t, t, k] = math.sqrt(remainder[k] + surrogate.precision[t, k])
        for k in range(n_components):
            inverse_diagonal[t, k] = 1 / cholesky[t, t, k]
            logs[k] -= log(cholesky[t, t, k])
    linear = apply_operators(process, process.offset, True)
    for t in range(n_times):
        for k in range(n_components):
            linear[t, k] *= precision[k]
            linear[t, k] += surrogate.precision[t, k] * surrogate.measured[t, k]
    return Normal(cholesky, _solve_lower(cholesky, linear), logs.sum())


@kernel
def unwhiten(normal: Normal, white: np.ndarray) -> np.ndarray:
    """The coefficients (time, component) that solve cholesky' @ coefficients = centre + white."""
    values = normal.centre + white
    for t in range(len(values) - 1, -1, -1):
        known = values[t]
        known /= normal.cholesky[t, t]
        for s in range(t):
            row, factor = values[s], normal.cholesky[t, s]
            for k in range(len(row)):
                row[k] -= factor[k] * known[k]
    return values


@kernel
def whiten(normal: Normal, coefficients: np.ndarray) -> np.ndarray:
    """The inverse of `unwhiten`: cholesky' @ coefficients - centre, of shape (time, component)."""
    white = -normal.centre
    for t in range(len(white)):
        for s in range(t + 1):
            for k in range(white.shape[1]):
                white[s, k] += normal.cholesky[t, s, k] * coefficients[t, k]
    return white


@kernel
def marginal_logp(
    process_data: ProcessData,
    level: np.ndarray,
    surrogate: Surrogate,
    params: np.ndarray,
    first: int,
) -> float:
    """The log density of the surrogate's measurements, with the coefficients integrated out.

        log p(coefficients = 0) + |centre|^2 / 2 - log det(cholesky)

    Terms that hold none of `params` are left out. `level` and `first` are as for `build_process`.
    """
    process = build_process(process_data, level, params, first)
    normal = approximate_posterior(process, surrogate)
    centre = normal.centre.ravel()
    return innovations_logp(process, process.offset) + dot(centre, centre) / 2 + normal.log_jacobian


@kernel
def residual_grad(
    history: History,
    basis: Basis,
    level: Level,
    noise: Noise,
    surrogate: Surrogate,
    normal: Normal,
    white: np.ndarray,
) -> np.ndarray:
    """The gradient (time, component) in `white` of the log-likelihood less the surrogate's.

    cholesky^-1 @ (likelihood_grad + precision * (coefficients - measured))
    """
    coefficients = unwhiten(normal, white)
    grad = likelihood_grad(history, basis, level, noise, coefficients)
    residual = grad + surrogate.precision * (coefficients - surrogate.measured)
    return _solve_lower(normal.cholesky, residual)
