"""The compiled density of the coefficients, given the scalar parameters.

Coefficients are (time, component) arrays. Given the scalars, the components are independent and
follow the same linear process in time. So they are the last axis, and loops over them vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import copy_into, exp, log
from envbayes.models.analog.data.search import MIN_REMOTENESS

# The process's parameters travel as one vector, `params`: the neighbours' row, then these.
PROCESS_PARAMS = (
    "n_analogs",
    "bandwidth",
    "analog_weight",
    "persistence",
    "process_variance",
    "smoothness",
    "common_variance",
)
ROW, N_ANALOGS, BANDWIDTH, WEIGHT, PERSISTENCE, VARIANCE, SMOOTHNESS, COMMON = range(8)
FORCED, FREE = range(2)  # the components that the analogs act on, and the others


class ProcessData(NamedTuple):
    """What the process takes from the forcing, the calendar and the basis."""

    indices: np.ndarray  # (row, time, rank), as are the distances
    distances: np.ndarray
    n_candidates: np.ndarray  # (time,), as are the gaps: see `History`
    gaps: np.ndarray
    n_forced: int  # the analogs act on this many leading components
    common: np.ndarray  # this and the next two are those of `Basis`
    log_spectrum: np.ndarray
    correction: np.ndarray


class Process(NamedTuple):
    """The process as a linear system: operator @ coefficients - offset ~ Normal(0, variances)."""

    operators: np.ndarray  # (2, time, time), lower triangular: FORCED and FREE
    offset: np.ndarray  # (time, component)
    variances: np.ndarray  # (component,)
    n_forced: int


@kernel
def analog_weights(process_data: ProcessData, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights (time, time) that each time gives to earlier ones, and its remoteness (time,).

        weights[t, s] is proportional to exp(-distance[t, s] / (2 * bandwidth))
        remoteness[t] = sum over s of weights[t, s] * distance[t, s]

    Distances are squared, and only the nearest `n_analogs` candidates have any weight.
    """
    indices = process_data.indices[int(params[ROW])]
    distances = process_data.distances[int(params[ROW])]
    n_analogs = int(params[N_ANALOGS])
    rate = 1 / (2 * params[BANDWIDTH])
    weights = np.zeros((len(indices), len(indices)))
    remoteness = np.ones(len(indices))
    for t in range(len(indices)):
        n_used = min(n_analogs, process_data.n_candidates[t])
        total = 0.0
        distance = 0.0
        for rank in range(n_used):
            weight = math.exp((distances[t, 0] - distances[t, rank]) * rate)
            weights[t, indices[t, rank]] = weight
            total = total + weight
            distance = distance + weight * distances[t, rank]
        for rank in range(n_used):
            weights[t, indices[t, rank]] /= total
            remoteness[t] = distance / total
    return weights, remoteness


@kernel
def analog_shares(
    process_data: ProcessData, remoteness: np.ndarray, weight: float
) -> tuple[np.ndarray, float]:
    """The analogs' share (time,) of each time's mean, and the mean remoteness.

        share[t] = weight ** (remoteness[t] / mean_remoteness)

    The mean weights each time by its number of candidates. A time with none has no share.
    """
    n_candidates = process_data.n_candidates
    mean_remoteness = (remoteness * n_candidates).sum() / max(n_candidates.sum(), 1)
    mean_remoteness += MIN_REMOTENESS
    shares = weight ** ((remoteness + MIN_REMOTENESS) / mean_remoteness)
    return (n_candidates > 0) * shares, mean_remoteness


@kernel
def component_variances(process_data: ProcessData, params: np.ndarray) -> np.ndarray:
    """The anomaly's variance (component,): the common patterns first, and then the smooth ones.

    common[k] * common_variance
    softmax(smoothness * log_spectrum)[k] * process_variance
    """
    shares = np.empty_like(process_data.log_spectrum)
    for k in range(len(shares)):
        shares[k] = exp(params[SMOOTHNESS] * process_data.log_spectrum[k])
    first = len(process_data.common)
    scale = params[VARIANCE] / shares.sum()
    variances = np.empty(first + len(shares))
    for k in range(len(variances)):
        if k < first:
            variances[k] = params[COMMON] * process_data.common[k]
        else:
            variances[k] = scale * shares[k - first]
    return variances


@kernel
def build_process(
    process_data: ProcessData, level: np.ndarray, params: np.ndarray, first: int
) -> Process:
    """The process of the components from `first` on.

        anomaly[t] = x[t] - (1 - share[t]) * (level[t] + correction) - share[t] * weights[t] @ x
        anomaly[t] ~ Normal(phi * anomaly[t - 1], variance * (1 - phi^2) * scale[t])
        scale[t]   = (1 + share[t]^2 * (remoteness[t] - 1)) * (t + 2) / (t + 1)

    `x` is one component's coefficients, and phi = persistence ** gaps[t]. `level` is (time,
    component), and holds the log level's coefficients on just those components.
    """
    n_times, n_components = level.shape
    n_forced = min(max(process_data.n_forced - first, 0), n_components)
    variances = component_variances(process_data, params)
    correction = (variances @ process_data.correction)[first:]
    operators = np.zeros((2, n_times, n_times))
    offset = np.empty_like(level)
    shares = np.zeros((2, n_times))
    remoteness = np.ones(n_times)
    if n_forced:
        weights, remoteness = analog_weights(process_data, params)
        copy_into(operators.ravel(), weights.ravel())
        copy_into(shares.ravel(), analog_shares(process_data, remoteness, params[WEIGHT])[0])
    for group, (start, stop) in enumerate(((0, n_forced), (n_forced, n_components))):
        operator = operators[group]
        share = shares[group]
        for t in range(n_times):
            for s in range(t):
                operator[t, s] *= -share[t]
            operator[t, t] = 1.0
            for k in range(start, stop):
                offset[t, k] = (1 - share[t]) * (level[t, k] + correction[k])
        # So far they give the anomalies. Going backwards, turn each into its scaled innovation.
        for t in range(n_times - 1, -1, -1):
            persistence = params[PERSISTENCE] ** process_data.gaps[t] if t else 0.0
            previous = max(t - 1, 0)
            scale = 1 + share[t] ** 2 * (remoteness[t] + MIN_REMOTENESS - 1)
            factor = 1 / math.sqrt((1 - persistence * persistence) * scale * (t + 2) / (t + 1))
            for s in range(t + 1):
                operator[t, s] = factor * (operator[t, s] - persistence * operator[previous, s])
            for k in range(start, stop):
                offset[t, k] = factor * (offset[t, k] - persistence * offset[previous, k])
    return Process(operators, offset, variances[first : first + n_components].copy(), n_forced)


@kernel
def apply_operators(process: Process, values: np.ndarray, transpose: bool) -> np.ndarray:
    """Each component's operator, or its transpose, times its column of values (time, component)."""
    result = np.zeros_like(values)
    for t in range(len(values)):
        for s in range(t + 1):
            row, known = (result[s], values[t]) if transpose else (result[t], values[s])
            forced = process.operators[FORCED, t, s]
            free = process.operators[FREE, t, s]
            for k in range(len(row)):
                row[k] += (forced if k < process.n_forced else free) * known[k]
    return result


@kernel
def innovations_logp(process: Process, innovations: np.ndarray) -> float:
    """The sum of log Normal(innovations | 0, variances) and the operators' log determinants.

    `innovations` is (time, component). The terms in log(2 pi) are left out.
    """
    n_times, n_components = innovations.shape
    terms, total = np.empty(n_components), 0.0
    for k in range(n_components):
        terms[k] = n_times * log(process.variances[k])
    for t in range(n_times):
        total += process.n_forced * log(process.operators[FORCED, t, t])
        total += (n_components - process.n_forced) * log(process.operators[FREE, t, t])
        for k in range(n_components):
            terms[k] += innovations[t, k] ** 2 / process.variances[k]
    return total - terms.sum() / 2


@kernel
def process_logp(process: Process, coefficients: np.ndarray) -> float:
    """The graph's `process` term at coefficients (time, component), up to a constant."""
    return innovations_logp(process, apply_operators(process, coefficients, False) - process.offset)
