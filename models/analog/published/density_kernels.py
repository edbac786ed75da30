"""The paper's model: compiled densities and updates. Each is pure, apart from its generator."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from envbayes.inference.distributions.count_kernels import log_density, score
from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.inference.distributions.math_kernels import dot, log
from envbayes.models.analog.published.process import EPSILON, location_for, truncated_moments

# With z = coefficient / sd and u = analog mean / sd, the process density is an exponential family:
#   log p = z g(u) - a(u) - z^2 / 2 - log(sd) + constant,  a = g^2 / 2 + log Phi(g).
# Cubic pieces give g and a to about 1e-10. Past the table, g = u and a = u^2 / 2.
TABLE_START, TABLE_END, TABLE_RATE = math.sqrt(2 / math.pi), 8.5, 128


def _table() -> np.ndarray:
    u = np.arange(TABLE_START, TABLE_END + 2 / TABLE_RATE, 1 / TABLE_RATE)
    g = location_for(u)
    slope = 1 / truncated_moments(g)[1] / TABLE_RATE
    pieces = []
    for f, d in ((g, slope), (g**2 / 2 + special.log_ndtr(g), u * slope)):
        rise = np.diff(f)
        pieces += [f[:-1], d[:-1], 3 * rise - 2 * d[:-1] - d[1:], d[:-1] + d[1:] - 2 * rise]
    return np.column_stack(pieces)


TABLE = _table()
HALF_LOG_TAU = math.log(math.tau) / 2
MAX_BOUNCES = 10_000
GIBBS_ROUNDS = 2


class Survey(NamedTuple):
    """The data stage, with sites along the last axis so that loops over them vectorise."""

    counts: np.ndarray  # (year, site), zero where missing
    seen: np.ndarray  # (year, site), one or zero
    exposure: np.ndarray  # (year, site)
    basis: np.ndarray  # (component, site)
    offset: np.ndarray  # (site,)
    size: np.ndarray  # (year, site), or (year, 0) for Poisson counts
    zero: float  # the share of extra zeros


class Gaussians(NamedTuple):
    """A normal approximation to each year's conditional, before truncation at zero."""

    centre: np.ndarray
    precision: np.ndarray
    covariance: np.ndarray
    root: np.ndarray  # Cholesky factor of the covariance


# The process stage.


@kernel
def _floor(sd: float) -> tuple[float, float, float]:
    """The u below which the location is EPSILON, and g and a there."""
    g = EPSILON / sd
    mass = 0.5 * math.erfc(-g / math.sqrt(2))
    return g + math.exp(-g * g / 2) / math.sqrt(2 * math.pi) / mass, g, g * g / 2 + math.log(mass)


@inlined
def _tilt(z: float, u: float, floor: tuple[float, float, float]) -> tuple[float, float, float]:
    """z g(u) - a(u), and its derivatives in z and in u."""
    if u <= floor[0]:
        return z * floor[1] - floor[2], floor[1], 0.0
    if not u < TABLE_END:
        return z * u - u * u / 2, u, z - u
    position = (u - TABLE_START) * TABLE_RATE
    n = np.uint64(position)
    s = position - n
    g = TABLE[n, 0] + s * (TABLE[n, 1] + s * (TABLE[n, 2] + s * TABLE[n, 3]))
    a = TABLE[n, 4] + s * (TABLE[n, 5] + s * (TABLE[n, 6] + s * TABLE[n, 7]))
    slope = (TABLE[n, 1] + s * (2 * TABLE[n, 2] + 3 * s * TABLE[n, 3])) * TABLE_RATE
    return z * g - a, g, (z - u) * slope


@kernel
def process_logp(
    coefficients: np.ndarray,
    years: np.ndarray,
    distances: np.ndarray,
    lags: np.ndarray,
    analogs: np.ndarray,
    bandwidth: float,
    variance: float,
) -> np.ndarray:
    """The process log density for each of `lags` (rows of the neighbour arrays) and `analogs`.

    `analogs` ascends, so each further neighbour adds one term to a running sum.
    """
    n_years, n_basis = coefficients.shape
    sd = math.sqrt(variance)
    z, floor = coefficients / sd, _floor(sd)
    # Start from every location at the floor, where most are, and correct those above it.
    at_floor = (z * (floor[1] - z / 2)).sum() - z.size * (floor[2] + math.log(sd) + HALF_LOG_TAU)
    result = np.full((len(lags), len(analogs)), at_floor)
    sums, kernels = np.empty(n_basis), np.empty(analogs[-1])
    above = np.empty(n_basis + 1, np.uint64)
    for row in range(len(lags)):
        lag = lags[row]
        for t in range(n_years):
            for rank in range(len(kernels)):
                gap = distances[lag, t, 0] - distances[lag, t, rank]
                kernels[rank] = math.exp(gap / (2 * bandwidth))
            for j in range(n_basis):
                sums[j] = 0.0
            total, column = 0.0, 0
            for rank in range(len(kernels)):
                weight, other = kernels[rank], np.uint64(years[lag, t, rank])
                total += weight
                # Listing them without a branch saves a misprediction for each.
                n_above, threshold = np.uint64(0), floor[0] * total
                for j in range(n_basis):
                    value = sums[j] + weight * z[other, j]
                    sums[j] = value
                    above[n_above] = j
                    n_above += np.uint64(value > threshold)
                if rank + 1 == analogs[column]:
                    term, scale = 0.0, 1 / total
                    for n in range(n_above):
                        own = z[t, above[n]]
                        term += _tilt(own, sums[above[n]] * scale, floor)[0]
                        term -= own * floor[1] - floor[2]
                    result[row, column] += term
                    column += 1
    return result


@kernel
def weight_matrix(
    years: np.ndarray, distances: np.ndarray, n_analogs: int, bandwidth: float
) -> np.ndarray:
    """Row t holds the weights that year t gives to the others, for one lag count."""
    weights = np.zeros((len(years), len(years)))
    for t in range(len(years)):
        for rank in range(n_analogs):
            gap = distances[t, 0] - distances[t, rank]
            weights[t, years[t, rank]] = math.exp(gap / (2 * bandwidth))
        total = weights[t].sum()
        for other in range(len(years)):
            weights[t, other] /= total
    return weights


@kernel
def analog_means(weights: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    means = np.zeros_like(coefficients)
    for t in range(len(weights)):
        for other in range(len(weights)):
            for j in range(coefficients.shape[1]):
                means[t, j] += weights[t, other] * coefficients[other, j]
    return means


@inlined
def process_terms(
    t: int,
    j: int,
    value: float,
    coefficients: np.ndarray,
    means: np.ndarray,
    weights: np.ndarray,
    sd: float,
    floor: tuple[float, float, float],
) -> tuple[float, float]:
    """The process terms that hold coefficient (t, j), were it `value`, and their derivative.

    They are its own density, and those of the years that have t as an analog.
    """
    z = value / sd
    logp, slope, _ = _tilt(z, means[t, j] / sd, floor)
    logp, slope = logp - z * z / 2, slope - z
    for other in range(len(weights)):
        weight = weights[other, t]
        if weight > 0:
            mean = means[other, j] + weight * (value - coefficients[t, j])
            term, _, by_mean = _tilt(coefficients[other, j] / sd, mean / sd, floor)
            logp, slope = logp + term, slope + weight * by_mean
    return logp, slope / sd


@kernel
def _assign(
    t: int, j: int, value: float, coefficients: np.ndarray, means: np.ndarray, weights: np.ndarray
) -> None:
    for other in range(len(weights)):
        means[other, j] += weights[other, t] * (value - coefficients[t, j])
    coefficients[t, j] = value


# The data stage.


@kernel
def intensity_of(survey: Survey, values: np.ndarray) -> np.ndarray:
    intensity = survey.offset.copy()
    for j in range(len(values)):
        pattern, value = survey.basis[j], values[j]
        for i in range(len(intensity)):
            intensity[i] += value * pattern[i]
    return intensity


@kernel
def count_change(survey: Survey, t: int, old: np.ndarray, new: np.ndarray) -> float:
    """The change in year t's log-likelihood from one intensity to another."""
    counts, seen, exposure = survey.counts[t], survey.seen[t], survey.exposure[t]
    if survey.size.size or survey.zero:
        after = log_density(counts, seen, exposure * new, survey.size[t], survey.zero)
        return after - log_density(counts, seen, exposure * old, survey.size[t], survey.zero)
    terms = np.empty_like(old)
    for i in range(len(old)):
        terms[i] = counts[i] * log(new[i] / old[i]) - exposure[i] * (new[i] - old[i])
    return dot(seen, terms)


@kernel
def year_terms(
    survey: Survey,
    t: int,
    values: np.ndarray,
    coefficients: np.ndarray,
    means: np.ndarray,
    weights: np.ndarray,
    sd: float,
) -> tuple[np.ndarray, float, np.ndarray]:
    """Year t at `values`: its intensity, its process terms, and its whole gradient."""
    intensity, floor = intensity_of(survey, values), _floor(sd)
    mean = survey.exposure[t] * intensity
    slopes = score(survey.counts[t], survey.seen[t], mean, survey.size[t], survey.zero)
    process, gradient = 0.0, _product(survey.basis, slopes / intensity)
    for j in range(len(values)):
        logp, slope = process_terms(t, j, values[j], coefficients, means, weights, sd, floor)
        process += logp
        gradient[j] += slope
    return intensity, process, gradient


@kernel
def _product(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    result = np.empty(len(matrix))
    for j in range(len(matrix)):
        result[j] = dot(matrix[j], vector)
    return result


# Updates of the coefficients.


@kernel
def orbit(
    x: np.ndarray, v: np.ndarray, centre: np.ndarray, covariance: np.ndarray, time: float
) -> bool:
    """Follow a normal's exact Hamiltonian flow, in place, bouncing off the walls at zero.

    The flow is Pakman and Paninski's (2014). In terms of tan(time / 2), the moment that a wall is
    hit solves a quadratic, so no bounce needs trigonometry. False if there were too many.
    """
    remaining = math.tan(time / 2)
    for _ in range(MAX_BOUNCES):
        step, wall = remaining, -1
        for j in range(len(x)):
            curve = 2 * centre[j] - x[j]
            discriminant = v[j] * v[j] - curve * x[j]
            if discriminant > 0 and (v[j] < 0 or curve < 0):
                root = math.sqrt(discriminant)
                hit = x[j] / (root - v[j]) if v[j] < 0 else -(root + v[j]) / curve
                if hit < step:
                    step, wall = hit, j
        cos, sin = (1 - step * step) / (1 + step * step), 2 * step / (1 + step * step)
        for j in range(len(x)):
            away = x[j] - centre[j]
            x[j] = max(centre[j] + away * cos + v[j] * sin, 0.0)
            v[j] = v[j] * cos - away * sin
        if wall < 0:
            return True
        push = 2 * v[wall] / covariance[wall, wall]
        for j in range(len(x)):
            v[j] -= push * covariance[wall, j]
        remaining = (remaining - step) / (1 + remaining * step)
    return False


@kernel
def _positive_normal(mean: float, sd: float, rng: np.random.Generator) -> float:
    """A normal truncated at zero. For a negative mean, by Robert's (1995) method."""
    edge = -mean / sd
    while edge < 0:
        z = rng.standard_normal()
        if z > edge:
            return mean + sd * z
    rate = (edge + math.sqrt(edge * edge + 4)) / 2
    while True:
        excess = rng.standard_exponential() / rate
        if not (edge + excess - rate) ** 2 > 2 * rng.standard_exponential():
            return sd * excess


@kernel
def _gibbs(
    x: np.ndarray, centre: np.ndarray, precision: np.ndarray, rng: np.random.Generator
) -> None:
    """Gibbs scans of the truncated normal, in place: up and back down, which is reversible."""
    last = len(x) - 1
    for position in range(2 * last * GIBBS_ROUNDS + 1):
        j = abs(position % max(2 * last, 1) - last)
        pull = 0.0
        for k in range(len(x)):
            pull += precision[j, k] * (x[k] - centre[k])
        variance = 1 / precision[j, j]
        x[j] = _positive_normal(x[j] - pull * variance, math.sqrt(variance), rng)


@kernel
def _velocity(root: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    noise = np.empty(len(root))
    for j in range(len(noise)):
        noise[j] = rng.standard_normal()
    return _product(root, noise)


@kernel
def surrogate_sweep(
    coefficients: np.ndarray,
    survey: Survey,
    weights: np.ndarray,
    sd: float,
    normal: Gaussians,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Move each year under its normal approximation, then correct by one Metropolis test.

    An orbit crosses correlated directions, and Gibbs scans loosen coefficients that lie against
    zero. Placed symmetrically they are reversible, so the test needs only the densities' ratio.
    Returns the coefficients and each year's acceptance probability.
    """
    coefficients = coefficients.copy()
    means, floor = analog_means(weights, coefficients), _floor(sd)
    acceptance = np.zeros(len(coefficients))
    for t in range(len(coefficients)):
        old, centre, precision = coefficients[t], normal.centre[t], normal.precision[t]
        x = old.copy()
        _gibbs(x, centre, precision, rng)
        valid = orbit(x, _velocity(normal.root[t], rng), centre, normal.covariance[t], math.pi / 2)
        _gibbs(x, centre, precision, rng)
        change = _half_square(x - centre, precision) - _half_square(old - centre, precision)
        change += count_change(survey, t, intensity_of(survey, old), intensity_of(survey, x))
        for j in range(len(x)):
            change += process_terms(t, j, x[j], coefficients, means, weights, sd, floor)[0]
            change -= process_terms(t, j, old[j], coefficients, means, weights, sd, floor)[0]
        if valid:
            acceptance[t] = _settle(t, x, change, coefficients, means, weights, rng)
    return coefficients, acceptance


@kernel
def _settle(
    t: int,
    x: np.ndarray,
    change: float,
    coefficients: np.ndarray,
    means: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """The Metropolis test of `x` for year t. Returns its probability."""
    probability = math.exp(min(change, 0.0)) if math.isfinite(change) and x.min() > 0 else 0.0
    if rng.random() < probability:
        for j in range(len(x)):
            _assign(t, j, x[j], coefficients, means, weights)
    return probability


@kernel
def _kick(
    v: np.ndarray, x: np.ndarray, gradient: np.ndarray, normal: Gaussians, t: int, time: float
) -> None:
    """Apply the part of the force that the normal approximation misses."""
    pull = _product(normal.covariance[t], gradient)
    for j in range(len(v)):
        v[j] += time * (pull[j] + x[j] - normal.centre[t, j])


@kernel
def _half_square(v: np.ndarray, precision: np.ndarray) -> float:
    return (v * _product(precision, v)).sum() / 2


@kernel
def hmc_sweep(
    coefficients: np.ndarray,
    survey: Survey,
    weights: np.ndarray,
    sd: float,
    normal: Gaussians,
    step_sizes: np.ndarray,
    n_steps: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Split HMC (Shahbaba and others 2014) for the years whose `n_steps` is not zero.

    The normal approximation is integrated exactly, and the remainder by leapfrog kicks, so this
    keeps moving where sparse counts make the approximation poor.
    """
    coefficients = coefficients.copy()
    means = analog_means(weights, coefficients)
    acceptance = np.zeros(len(coefficients))
    for t in range(len(coefficients)):
        if n_steps[t] == 0:
            continue
        x, v = coefficients[t].copy(), _velocity(normal.root[t], rng)
        before, process, gradient = year_terms(survey, t, x, coefficients, means, weights, sd)
        start, after, valid = process - _half_square(v, normal.precision[t]), before, True
        for _ in range(n_steps[t]):
            _kick(v, x, gradient, normal, t, step_sizes[t] / 2)
            valid = valid and orbit(x, v, normal.centre[t], normal.covariance[t], step_sizes[t])
            after, process, gradient = year_terms(survey, t, x, coefficients, means, weights, sd)
            _kick(v, x, gradient, normal, t, step_sizes[t] / 2)
        change = process - _half_square(v, normal.precision[t]) - start
        change += count_change(survey, t, before, after)
        if valid:
            acceptance[t] = _settle(t, x, change, coefficients, means, weights, rng)
    return coefficients, acceptance


@kernel
def metropolis_sweep(
    coefficients: np.ndarray,
    survey: Survey,
    weights: np.ndarray,
    sd: float,
    scales: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's update: a log-scale random walk on each coefficient, with its Jacobian."""
    coefficients = coefficients.copy()
    means, floor = analog_means(weights, coefficients), _floor(sd)
    acceptance = np.zeros_like(coefficients)
    for t in range(len(coefficients)):
        intensity = intensity_of(survey, coefficients[t])
        trial = np.empty_like(intensity)
        for j in range(coefficients.shape[1]):
            jump = scales[t, j] * rng.standard_normal()
            old, pattern = coefficients[t, j], survey.basis[j]
            new = old * math.exp(jump)
            for i in range(len(trial)):
                trial[i] = intensity[i] + (new - old) * pattern[i]
            change = jump + count_change(survey, t, intensity, trial)
            change += process_terms(t, j, new, coefficients, means, weights, sd, floor)[0]
            change -= process_terms(t, j, old, coefficients, means, weights, sd, floor)[0]
            if math.isfinite(change) and new > 0:
                acceptance[t, j] = math.exp(min(change, 0.0))
            if rng.random() < acceptance[t, j]:
                _assign(t, j, new, coefficients, means, weights)
                intensity, trial = trial, intensity
    return coefficients, acceptance
