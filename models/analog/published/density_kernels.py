"""The compiled densities of the paper's model: its process stage, and its counts."""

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
TABLE_START = math.sqrt(2 / math.pi)
TABLE_END = 8.5
TABLE_RATE = 128


def _table() -> np.ndarray:
    """Cubic Hermite pieces (interval, 8): four coefficients of g, and then four of a."""
    u = np.arange(TABLE_START, TABLE_END + 2 / TABLE_RATE, 1 / TABLE_RATE)
    g = location_for(u)
    derivative = 1 / truncated_moments(g)[1] / TABLE_RATE
    pieces = []
    for f, d in ((g, derivative), (g**2 / 2 + special.log_ndtr(g), u * derivative)):
        rise = np.diff(f)
        pieces += [f[:-1], d[:-1], 3 * rise - 2 * d[:-1] - d[1:], d[:-1] + d[1:] - 2 * rise]
    return np.column_stack(pieces)


TABLE = _table()
HALF_LOG_TAU = math.log(math.tau) / 2


class Survey(NamedTuple):
    """The data stage, with sites along the last axis so that loops over them vectorise."""

    counts: np.ndarray  # (year, site), zero where missing
    seen: np.ndarray  # (year, site), one or zero
    exposure: np.ndarray  # (year, site)
    basis: np.ndarray  # (component, site)
    offset: np.ndarray  # (site,)
    size: np.ndarray  # (year, site), or (year, 0) for Poisson counts
    zero_share: float  # the share of extra zeros


class Floor(NamedTuple):
    """The u below which the location is held at EPSILON, and g and a there."""

    u: float
    g: float
    a: float


# The process stage.


@kernel
def location_floor(sd: float) -> Floor:
    """The floor under the location, in units of this sd."""
    g = EPSILON / sd
    mass = 0.5 * math.erfc(-g / math.sqrt(2))
    u = g + math.exp(-g * g / 2) / math.sqrt(2 * math.pi) / mass
    return Floor(u, g, g * g / 2 + math.log(mass))


@inlined
def _natural_terms(z: float, u: float, floor: Floor) -> tuple[float, float, float]:
    """z g(u) - a(u), and its derivatives in z and in u."""
    if u <= floor.u:
        return z * floor.g - floor.a, floor.g, 0.0
    if not u < TABLE_END:
        return z * u - u * u / 2, u, z - u
    position = (u - TABLE_START) * TABLE_RATE
    n = np.uint64(position)
    s = position - n
    g = TABLE[n, 0] + s * (TABLE[n, 1] + s * (TABLE[n, 2] + s * TABLE[n, 3]))
    a = TABLE[n, 4] + s * (TABLE[n, 5] + s * (TABLE[n, 6] + s * TABLE[n, 7]))
    derivative = (TABLE[n, 1] + s * (2 * TABLE[n, 2] + 3 * s * TABLE[n, 3])) * TABLE_RATE
    return z * g - a, g, (z - u) * derivative


@kernel
def process_logp(
    coefficients: np.ndarray,
    indices: np.ndarray,
    distances: np.ndarray,
    rows: np.ndarray,
    analog_counts: np.ndarray,
    bandwidth: float,
    variance: float,
) -> np.ndarray:
    """The graph's `process` term, of shape (len(rows), len(analog_counts)).

        sum over years and components of z g(u) - a(u) - z^2 / 2 - log(sd) - log(2 pi) / 2

    `coefficients` is (year, component). `indices` and `distances` are the (row, year, rank) arrays
    of `Neighbours`. `analog_counts` ascends, so each further neighbour adds to a running sum.
    """
    n_years, n_basis = coefficients.shape
    sd = math.sqrt(variance)
    z = coefficients / sd
    floor = location_floor(sd)
    # Start from every location at the floor, where most are, and correct those above it.
    at_floor = (z * (floor.g - z / 2)).sum() - z.size * (floor.a + math.log(sd) + HALF_LOG_TAU)
    result = np.full((len(rows), len(analog_counts)), at_floor)
    sums = np.empty(n_basis)
    weights = np.empty(analog_counts[-1])
    above = np.empty(n_basis + 1, np.uint64)
    for row in range(len(rows)):
        neighbour_row = rows[row]
        for t in range(n_years):
            for rank in range(len(weights)):
                gap = distances[neighbour_row, t, 0] - distances[neighbour_row, t, rank]
                weights[rank] = math.exp(gap / (2 * bandwidth))
            for j in range(n_basis):
                sums[j] = 0.0
            total, column = 0.0, 0
            for rank in range(len(weights)):
                weight = weights[rank]
                other = np.uint64(indices[neighbour_row, t, rank])
                total += weight
                # Listing them without a branch saves a misprediction for each.
                n_above = np.uint64(0)
                threshold = floor.u * total
                for j in range(n_basis):
                    value = sums[j] + weight * z[other, j]
                    sums[j] = value
                    above[n_above] = j
                    n_above += np.uint64(value > threshold)
                if rank + 1 == analog_counts[column]:
                    term, scale = 0.0, 1 / total
                    for n in range(n_above):
                        z_now = z[t, above[n]]
                        term += _natural_terms(z_now, sums[above[n]] * scale, floor)[0]
                        term -= z_now * floor.g - floor.a
                    result[row, column] += term
                    column += 1
    return result


@kernel
def weight_matrix(
    indices: np.ndarray, distances: np.ndarray, n_analogs: int, bandwidth: float
) -> np.ndarray:
    """The weights (year, year) that each year gives to the others, from (year, rank) arrays.

    Over its nearest `n_analogs`, they are proportional to exp(-distance / (2 * bandwidth)).
    """
    weights = np.zeros((len(indices), len(indices)))
    for t in range(len(indices)):
        for rank in range(n_analogs):
            gap = distances[t, 0] - distances[t, rank]
            weights[t, indices[t, rank]] = math.exp(gap / (2 * bandwidth))
        total = weights[t].sum()
        for other in range(len(indices)):
            weights[t, other] /= total
    return weights


@kernel
def analog_means(weights: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """weights (year, year) @ coefficients (year, component), with no call to BLAS."""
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
    floor: Floor,
) -> tuple[float, float]:
    """The process terms that hold coefficient (t, j), were it `value`, and their derivative.

    They are its own density, and those of the years that have t as an analog.
    """
    z = value / sd
    logp, derivative, _ = _natural_terms(z, means[t, j] / sd, floor)
    logp = logp - z * z / 2
    derivative = derivative - z
    for other in range(len(weights)):
        weight = weights[other, t]
        if weight > 0:
            mean = means[other, j] + weight * (value - coefficients[t, j])
            term, _, grad_mean = _natural_terms(coefficients[other, j] / sd, mean / sd, floor)
            logp = logp + term
            derivative = derivative + weight * grad_mean
    return logp, derivative / sd


# The data stage.


@kernel
def site_intensity(survey: Survey, values: np.ndarray) -> np.ndarray:
    """offset + values @ basis, of shape (site,), for one year's coefficients (component,)."""
    intensity = survey.offset.copy()
    for j in range(len(values)):
        pattern, value = survey.basis[j], values[j]
        for i in range(len(intensity)):
            intensity[i] += value * pattern[i]
    return intensity


@kernel
def log_likelihood_change(survey: Survey, t: int, old: np.ndarray, new: np.ndarray) -> float:
    """The change in year t's log-likelihood from one intensity (site,) to another.

    For Poisson counts, it is the sum of count * log(new / old) - exposure * (new - old).
    """
    counts = survey.counts[t]
    seen = survey.seen[t]
    exposure = survey.exposure[t]
    if survey.size.size or survey.zero_share:
        after = log_density(counts, seen, exposure * new, survey.size[t], survey.zero_share)
        return after - log_density(counts, seen, exposure * old, survey.size[t], survey.zero_share)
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
    """Year t's intensity (site,), process terms and gradient, were its coefficients `values`.

    The gradient (component,) is that of the process terms plus the log-likelihood. `means` is what
    `analog_means` gives for `coefficients` (year, component).
    """
    intensity = site_intensity(survey, values)
    floor = location_floor(sd)
    mean = survey.exposure[t] * intensity
    grad_log_mean = score(survey.counts[t], survey.seen[t], mean, survey.size[t], survey.zero_share)
    process = 0.0
    grad = matvec(survey.basis, grad_log_mean / intensity)
    for j in range(len(values)):
        logp, grad_value = process_terms(t, j, values[j], coefficients, means, weights, sd, floor)
        process += logp
        grad[j] += grad_value
    return intensity, process, grad


@kernel
def matvec(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """matrix (m, n) @ vector (n,), with no call to BLAS."""
    result = np.empty(len(matrix))
    for j in range(len(matrix)):
        result[j] = dot(matrix[j], vector)
    return result
