"""The memory variant's compiled densities and updates. Each is pure, apart from its generator.

Coefficients are (time, component) arrays. Given the scalars, the components are independent and
follow the same linear process in time. So they are the last axis, and loops over them vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from envbayes.data.bases.nmf import PSEUDO_COUNT
from envbayes.inference.distributions.count_kernels import log_density, score
from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import copy_into, dot, exp, log
from envbayes.models.analog.data.history import Basis, History

NEAREST = 1e-4  # added to distances, so that a perfect analog leaves some variance

# The process's parameters travel as one vector: the row of the neighbours, and then these.
VECTOR = (
    "n_analogs",
    "bandwidth",
    "analog_weight",
    "persistence",
    "process_variance",
    "smoothness",
    "common_variance",
)
ROW, N_ANALOGS, BANDWIDTH, WEIGHT, PERSISTENCE, VARIANCE, SMOOTHNESS, COMMON = range(8)


class Level(NamedTuple):
    expected: np.ndarray  # (time, site): exposure times level
    coefficients: np.ndarray  # of the log level


class Noise(NamedTuple):
    size: np.ndarray  # flat, and empty for Poisson counts
    zero: float
    constant: float  # the part of the log-likelihood that the mean does not touch


class Setting(NamedTuple):
    """What the process takes from the forcing, the calendar and the basis."""

    years: np.ndarray  # (row, time, rank), as are the distances
    distances: np.ndarray
    n_candidates: np.ndarray
    gaps: np.ndarray
    n_forced: int  # the analogs act on this many leading components
    common: np.ndarray
    log_spectrum: np.ndarray
    correction: np.ndarray


class Process(NamedTuple):
    """An operator @ coefficients - `offset` is independent noise, with a variance by component."""

    operators: np.ndarray  # lower triangular: for the forced components, and for the others
    offset: np.ndarray
    variances: np.ndarray
    n_forced: int


class Surrogate(NamedTuple):
    """The counts, approximated as independent normal measurements of the coefficients."""

    precision: np.ndarray
    measured: np.ndarray


class Normal(NamedTuple):
    """The coefficients' posterior under a surrogate: `root`' @ coefficients is unit normal."""

    root: np.ndarray  # (time, time, component): the precision's lower Cholesky factor
    centre: np.ndarray  # that unit normal's mean
    log_jacobian: float  # from it to the coefficients


# The level and the counts.


@kernel
def level_of(history: History, basis: Basis, decay: float, shrinkage: float) -> Level:
    counts, exposure = history.first_counts.copy(), history.first_exposure.copy()
    level = np.empty_like(history.counts)
    for t in range(len(level)):
        now, seen, new, effort = level[t], history.seen[t], history.counts[t], history.exposure[t]
        prior = shrinkage * (counts.sum() + PSEUDO_COUNT) / exposure.sum()
        for i in range(len(now)):
            now[i] = (counts[i] + prior) / (exposure[i] + shrinkage)
        for i in range(len(now)):
            keep = decay if seen[i] > 0 else 1.0
            counts[i] = keep * counts[i] + new[i]
            exposure[i] = keep * exposure[i] + seen[i] * effort[i]
    logs, flat, efforts = np.empty(level.size), level.ravel(), history.exposure.ravel()
    for n in range(len(flat)):
        logs[n] = log(flat[n])
        flat[n] *= efforts[n]
    return Level(level, logs.reshape(level.shape) @ basis.projector)


@kernel
def mean_counts(basis: Basis, level: Level, coefficients: np.ndarray) -> np.ndarray:
    """Flat, with sites running fastest."""
    mean = ((coefficients - level.coefficients) @ basis.patterns).ravel()
    expected = level.expected.ravel()
    for n in range(len(mean)):
        mean[n] = expected[n] * exp(min(max(mean[n], -200.0), 200.0))
    return mean


@kernel
def log_likelihood(
    history: History, basis: Basis, level: Level, noise: Noise, coefficients: np.ndarray
) -> float:
    mean = mean_counts(basis, level, coefficients)
    counts, seen = history.counts.ravel(), history.seen.ravel()
    return noise.constant + log_density(counts, seen, mean, noise.size, noise.zero)


@kernel
def likelihood_gradient(
    history: History, basis: Basis, level: Level, noise: Noise, coefficients: np.ndarray
) -> np.ndarray:
    mean = mean_counts(basis, level, coefficients)
    slopes = score(history.counts.ravel(), history.seen.ravel(), mean, noise.size, noise.zero)
    return slopes.reshape(history.counts.shape) @ basis.patterns.T


# The process.


@kernel
def analog_weights(setting: Setting, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights that each time gives to earlier ones, and their mean squared distance."""
    years, distances = setting.years[int(vector[ROW])], setting.distances[int(vector[ROW])]
    n_analogs, rate = int(vector[N_ANALOGS]), 1 / (2 * vector[BANDWIDTH])
    weights, remoteness = np.zeros((len(years), len(years))), np.ones(len(years))
    for t in range(len(years)):
        n_used, total, distance = min(n_analogs, setting.n_candidates[t]), 0.0, 0.0
        for rank in range(n_used):
            weight = math.exp((distances[t, 0] - distances[t, rank]) * rate)
            weights[t, years[t, rank]] = weight
            total, distance = total + weight, distance + weight * distances[t, rank]
        for rank in range(n_used):
            weights[t, years[t, rank]] /= total
            remoteness[t] = distance / total
    return weights, remoteness


@kernel
def analog_shares(
    setting: Setting, remoteness: np.ndarray, weight: float
) -> tuple[np.ndarray, float]:
    """The analogs' share at each time, and the usual remoteness, at which that is `weight`."""
    usual = (remoteness * setting.n_candidates).sum() / max(setting.n_candidates.sum(), 1) + NEAREST
    return (setting.n_candidates > 0) * weight ** ((remoteness + NEAREST) / usual), usual


@kernel
def variances_of(setting: Setting, vector: np.ndarray) -> np.ndarray:
    shares = np.empty_like(setting.log_spectrum)
    for k in range(len(shares)):
        shares[k] = exp(vector[SMOOTHNESS] * setting.log_spectrum[k])
    first, scale = len(setting.common), vector[VARIANCE] / shares.sum()
    variances = np.empty(first + len(shares))
    for k in range(len(variances)):
        variances[k] = (
            vector[COMMON] * setting.common[k] if k < first else scale * shares[k - first]
        )
    return variances


@kernel
def process_of(setting: Setting, level: np.ndarray, vector: np.ndarray, first: int) -> Process:
    """For the components from `first` on, of which `level` has the log level's coefficients."""
    n_times, n_components = level.shape
    n_forced = min(max(setting.n_forced - first, 0), n_components)
    variances = variances_of(setting, vector)
    correction = (variances @ setting.correction)[first:]
    operators, offset = np.zeros((2, n_times, n_times)), np.empty_like(level)
    shares, remoteness = np.zeros((2, n_times)), np.ones(n_times)
    if n_forced:
        weights, remoteness = analog_weights(setting, vector)
        copy_into(operators.ravel(), weights.ravel())
        copy_into(shares.ravel(), analog_shares(setting, remoteness, vector[WEIGHT])[0])
    for group, (start, stop) in enumerate(((0, n_forced), (n_forced, n_components))):
        operator, share = operators[group], shares[group]
        for t in range(n_times):
            for s in range(t):
                operator[t, s] *= -share[t]
            operator[t, t] = 1.0
            for k in range(start, stop):
                offset[t, k] = (1 - share[t]) * (level[t, k] + correction[k])
        # So far they give the anomalies. Going backwards, turn each into its scaled innovation.
        for t in range(n_times - 1, -1, -1):
            kept, before = vector[PERSISTENCE] ** setting.gaps[t] if t else 0.0, max(t - 1, 0)
            scale = 1 + share[t] ** 2 * (remoteness[t] + NEAREST - 1)
            factor = 1 / math.sqrt((1 - kept * kept) * scale * (t + 2) / (t + 1))
            for s in range(t + 1):
                operator[t, s] = factor * (operator[t, s] - kept * operator[before, s])
            for k in range(start, stop):
                offset[t, k] = factor * (offset[t, k] - kept * offset[before, k])
    return Process(operators, offset, variances[first : first + n_components].copy(), n_forced)


@kernel
def _apply(process: Process, values: np.ndarray, transpose: bool) -> np.ndarray:
    """Each component's operator, or its transpose, times its values."""
    result = np.zeros_like(values)
    for t in range(len(values)):
        for s in range(t + 1):
            row, known = (result[s], values[t]) if transpose else (result[t], values[s])
            forced, free = process.operators[0, t, s], process.operators[1, t, s]
            for k in range(len(row)):
                row[k] += (forced if k < process.n_forced else free) * known[k]
    return result


@kernel
def _normal_logp(process: Process, innovations: np.ndarray) -> float:
    n_times, n_components = innovations.shape
    terms, total = np.empty(n_components), 0.0
    for k in range(n_components):
        terms[k] = n_times * log(process.variances[k])
    for t in range(n_times):
        total += process.n_forced * log(process.operators[0, t, t])
        total += (n_components - process.n_forced) * log(process.operators[1, t, t])
        for k in range(n_components):
            terms[k] += innovations[t, k] ** 2 / process.variances[k]
    return total - terms.sum() / 2


@kernel
def process_logp(process: Process, coefficients: np.ndarray) -> float:
    return _normal_logp(process, _apply(process, coefficients, False) - process.offset)


# The normal approximation.


@kernel
def _solve(root: np.ndarray, values: np.ndarray) -> np.ndarray:
    """root^-1 values, in place."""
    for t in range(len(values)):
        row = values[t]
        for s in range(t):
            factor, known = root[t, s], values[s]
            for k in range(len(row)):
                row[k] -= factor[k] * known[k]
        row /= root[t, t]
    return values


@kernel
def normal_of(process: Process, surrogate: Surrogate) -> Normal:
    operators, precision = process.operators, 1 / process.variances
    n_times, n_components = process.offset.shape
    forced, free = operators[0].T @ operators[0], operators[1].T @ operators[1]
    root = np.empty((n_times, n_times, n_components))
    inverse = np.empty((n_times, n_components))
    rest, logs = np.empty(n_components), np.zeros(n_components)
    for t in range(n_times):
        for s in range(t + 1):
            one, other = forced[t, s], free[t, s]
            for k in range(n_components):
                rest[k] = (one if k < process.n_forced else other) * precision[k]
            for r in range(1, s, 2):
                for k in range(n_components):
                    rest[k] -= root[t, r, k] * root[s, r, k] + root[t, r - 1, k] * root[s, r - 1, k]
            if s % 2:
                for k in range(n_components):
                    rest[k] -= root[t, s - 1, k] * root[s, s - 1, k]
            if s < t:
                for k in range(n_components):
                    root[t, s, k] = rest[k] * inverse[s, k]
        for k in range(n_components):
            root[t, t, k] = math.sqrt(rest[k] + surrogate.precision[t, k])
        for k in range(n_components):
            inverse[t, k] = 1 / root[t, t, k]
            logs[k] -= log(root[t, t, k])
    linear = _apply(process, process.offset, True)
    for t in range(n_times):
        for k in range(n_components):
            linear[t, k] *= precision[k]
            linear[t, k] += surrogate.precision[t, k] * surrogate.measured[t, k]
    return Normal(root, _solve(root, linear), logs.sum())


@kernel
def place(normal: Normal, white: np.ndarray) -> np.ndarray:
    """The coefficients that lie at `white`, in the approximation's standard units."""
    values = normal.centre + white
    for t in range(len(values) - 1, -1, -1):
        known = values[t]
        known /= normal.root[t, t]
        for s in range(t):
            row, factor = values[s], normal.root[t, s]
            for k in range(len(row)):
                row[k] -= factor[k] * known[k]
    return values


@kernel
def whiten(normal: Normal, coefficients: np.ndarray) -> np.ndarray:
    """The inverse of `place`."""
    white = -normal.centre
    for t in range(len(white)):
        for s in range(t + 1):
            for k in range(white.shape[1]):
                white[s, k] += normal.root[t, s, k] * coefficients[t, k]
    return white


@kernel
def marginal_logp(
    setting: Setting, level: np.ndarray, surrogate: Surrogate, vector: np.ndarray, first: int
) -> float:
    """The process's log density under the surrogate, with the coefficients integrated out."""
    process = process_of(setting, level, vector, first)
    normal = normal_of(process, surrogate)
    centre = normal.centre.ravel()
    return _normal_logp(process, process.offset) + dot(centre, centre) / 2 + normal.log_jacobian


@kernel
def missed_force(
    history: History,
    basis: Basis,
    level: Level,
    noise: Noise,
    surrogate: Surrogate,
    normal: Normal,
    white: np.ndarray,
) -> np.ndarray:
    """The gradient, in standard units, of the log density that the approximation misses."""
    coefficients = place(normal, white)
    force = likelihood_gradient(history, basis, level, noise, coefficients)
    return _solve(normal.root, force + surrogate.precision * (coefficients - surrogate.measured))


# Updates of the coefficients.


@kernel
def split_hmc(
    history: History,
    basis: Basis,
    level: Level,
    noise: Noise,
    surrogate: Surrogate,
    normal: Normal,
    white: np.ndarray,
    step_size: float,
    n_steps: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """A proposal by split HMC (Shahbaba and others 2014), and the kinetic energy that it gains.

    The approximation's flow is followed exactly, and a kick amid each step adds what it misses.
    """
    v = np.empty(white.shape)
    for at in np.ndindex(v.shape):  # drawn whole, it would take seconds to compile
        v[at] = rng.standard_normal()
    before = (v * v).sum()
    for step in range(n_steps + 1):
        angle = step_size if 0 < step < n_steps else step_size / 2
        cos, sin = math.cos(angle), math.sin(angle)
        white, v = cos * white + sin * v, cos * v - sin * white
        if step < n_steps:
            v = v + step_size * missed_force(history, basis, level, noise, surrogate, normal, white)
    return white, ((v * v).sum() - before) / 2


@kernel
def metropolis_sweep(
    history: History,
    basis: Basis,
    level: Level,
    noise: Noise,
    process: Process,
    coefficients: np.ndarray,
    scales: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's update: a random walk on each coefficient in turn."""
    coefficients, acceptance = coefficients.copy(), np.zeros_like(coefficients)
    innovations = _apply(process, coefficients, False) - process.offset
    means = mean_counts(basis, level, coefficients).reshape(history.counts.shape)
    n_times, n_sites = means.shape
    for t in range(n_times):
        counts, seen, size = history.counts[t], history.seen[t], noise.size[t * n_sites :][:n_sites]
        mean, trial = means[t], np.empty(n_sites)
        current = log_density(counts, seen, mean, size, noise.zero)
        for k in range(coefficients.shape[1]):
            jump, pattern = scales[t, k] * rng.standard_normal(), basis.patterns[k]
            for i in range(n_sites):
                trial[i] = mean[i] * exp(jump * pattern[i])
            proposed = log_density(counts, seen, trial, size, noise.zero)
            change, operator = proposed - current, process.operators[int(k >= process.n_forced)]
            for later in range(t, n_times):
                shift = jump * operator[later, t]
                change -= shift * (innovations[later, k] + shift / 2) / process.variances[k]
            if math.isfinite(change):
                acceptance[t, k] = math.exp(min(change, 0.0))
            if rng.random() < acceptance[t, k]:
                coefficients[t, k] += jump
                mean, trial, current = trial, mean, proposed
                for later in range(t, n_times):
                    innovations[later, k] += jump * operator[later, t]
    return coefficients, acceptance
