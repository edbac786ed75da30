"""The regional filters and the analogs of graph/regions.py and graph/blend.py, compiled.

Anomalies are held by their coefficients on the patterns, on which the shocks are independent.
"""

import math
from typing import NamedTuple

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import dot, exp, log
from envbayes.models.analog.data.search import MIN_REMOTENESS
from envbayes.models.analog.graph.regions import MAX_MOVE, RegionParams


class Evidence(NamedTuple):
    """What the sites' recursions and the panel give the regional ones."""

    value: np.ndarray  # (period, 1 + zone): this and the next two are those of `Measured`
    information: np.ndarray
    shrinkage: np.ndarray
    lag: np.ndarray  # (period,)
    remembered: np.ndarray  # (period, component)
    norm: np.ndarray  # (period, component)
    damping: float  # of the trend, a period
    projector: np.ndarray  # (zone, component)
    spectrum: np.ndarray  # (component,)


class Table(NamedTuple):
    """A source's nearest candidates, as arrays of (row, rank, period)."""

    indices: np.ndarray
    distances: np.ndarray


class Average(NamedTuple):
    """What a source says of every period."""

    mean: np.ndarray  # (period, component)
    remoteness: np.ndarray  # (period,), and zero where there are no analogs


class Prior(NamedTuple):
    """The normal distribution of each period's anomaly, given the earlier counts."""

    mean: np.ndarray  # (period, component)
    sd: np.ndarray  # (period, component)


@kernel
def filter_regions(evidence: Evidence, params: RegionParams) -> Prior:
    """The filters' forecasts, without the analogs.

    A filter's state is its anomaly a, the last one b, and its trend g. `ab` is their covariance.
    """
    n_periods, n_filters = evidence.value.shape
    means, variances = np.empty((n_periods, n_filters)), np.empty((n_periods, n_filters))
    stationary = np.full(n_filters, params.process_variance)
    momentum = np.full(n_filters, params.regional_momentum)
    stationary[0], momentum[0] = params.common_variance, params.momentum
    persistence, damping = params.persistence, evidence.damping
    a, b, g = np.zeros(n_filters), np.zeros(n_filters), 0.0
    aa, ab, bb = stationary.copy(), stationary * persistence, stationary.copy()
    ag = bg = 0.0
    gg = params.trend_sd**2
    for t in range(n_periods):
        lag = evidence.lag[t]
        for k in range(n_filters):
            with_a, with_b, with_g, mean = aa[k], ab[k], 0.0, a[k] - stationary[k] / 2
            if k == 0:
                with_a, with_b, with_g = with_a + lag * ag, with_b + lag * bg, ag + lag * gg
                mean += lag * g
            variance = with_a + lag * with_g
            means[t, k], variances[t, k] = mean, variance

            left = 1 / (1 + variance * evidence.information[t, k])
            information = evidence.information[t, k] * left
            score = information * (evidence.value[t, k] - mean) + evidence.shrinkage[t, k] * left
            score /= math.sqrt(1 + variance * score * score * (1 / MAX_MOVE**2))

            first, second = persistence * (1 + momentum[k]), -momentum[k]
            now, last = a[k] + with_a * score, b[k] + with_b * score
            now_var = aa[k] - with_a * with_a * information
            both = ab[k] - with_a * with_b * information
            last_var = bb[k] - with_b * with_b * information
            fresh = stationary[k] * (1 - persistence**2) * (1 - second**2)
            a[k], b[k] = first * now + second * last, now
            ab[k], bb[k] = first * now_var + second * both, now_var
            aa[k] = first * ab[k] + second * (first * both + second * last_var) + fresh
            if k == 0:
                g = damping * (g + with_g * score)
                ag, bg = ag - with_a * with_g * information, bg - with_b * with_g * information
                ag, bg = damping * (first * ag + second * bg), damping * ag
                gg = damping**2 * (gg - with_g * with_g * information)
                gg += (1 - damping**2) * params.trend_sd**2

    n_zones = n_filters - 1
    scales = evidence.spectrum**params.smoothness
    scales = np.sqrt(scales / max(scales[1:].sum(), 1e-300) / n_zones)
    prior = Prior(np.zeros((n_periods, n_zones)), np.empty((n_periods, n_zones)))
    for t in range(n_periods):
        regional = 0.0
        for zone in range(n_zones):
            regional += variances[t, 1 + zone]
            for j in range(n_zones):
                prior.mean[t, j] += means[t, 1 + zone] * evidence.projector[zone, j]
        regional = math.sqrt(regional)
        for j in range(n_zones):
            prior.sd[t, j] = regional * scales[j]
        prior.mean[t, 0] += means[t, 0]
        prior.sd[t, 0] = math.sqrt(variances[t, 0])
    return prior


@kernel
def average(
    evidence: Evidence, table: Table, row: int, n_analogs: int, bandwidth: float
) -> Average:
    """The analogs' weighted mean in every period."""
    remembered = evidence.remembered
    n_periods, n_components = remembered.shape
    out = Average(np.zeros((n_periods, n_components)), np.zeros(n_periods))
    weights, total, rate = np.empty(n_periods), np.zeros(n_periods), 1 / (2 * bandwidth)
    nearest, mean, remoteness = table.distances[row, 0], out.mean.ravel(), out.remoteness
    for rank in range(min(n_analogs, table.distances.shape[1])):
        distances, indices = table.distances[row, rank], table.indices[row, rank]
        for t in range(n_periods):
            found = distances[t] < np.inf
            gap = nearest[t] - distances[t] if found else 0.0
            weight = exp(max(gap * rate, -100.0))  # less would give slow subnormal numbers
            weights[t] = weight if found else 0.0
            total[t] += weights[t]
            remoteness[t] += weight * distances[t] if found else 0.0
        if n_components == 1:  # an inner loop of one would cost several times the sum
            for t in range(n_periods):
                mean[t] += weights[t] * remembered[indices[t], 0]
        else:
            for t in range(n_periods):
                weight, analog = weights[t], indices[t]
                for j in range(n_components):
                    out.mean[t, j] += weight * remembered[analog, j]
    for t in range(n_periods):
        weights[t] = 1 / max(total[t], 1.0)
        remoteness[t] = remoteness[t] * weights[t] + MIN_REMOTENESS if total[t] > 0 else 0.0
    for j in range(n_components):
        for t in range(n_periods):
            out.mean[t, j] = out.mean[t, j] * weights[t] - evidence.norm[t, j]
    return out


@kernel
def _shares(remoteness: np.ndarray, fraction: float, analog_weight: float) -> np.ndarray:
    """A source's share in every period."""
    shares = np.zeros(len(remoteness))
    if fraction == 0 or analog_weight == 0:
        return shares
    total = n_found = 0.0
    for t in range(len(shares)):
        total += remoteness[t]
        n_found += remoteness[t] > 0
        shares[t] = remoteness[t] * n_found / max(total, MIN_REMOTENESS)
    log_weight = math.log(analog_weight)
    for t in range(len(shares)):
        share = fraction * exp(max(max(shares[t], 1.0) * log_weight, -100.0))
        shares[t] = share if remoteness[t] > 0 else 0.0
    return shares


@kernel
def blend(memory: Prior, forcing: Average, course: Average, params: RegionParams) -> Prior:
    """The filters' forecasts, with the analogs in them."""
    by_forcing = _shares(forcing.remoteness, 1 - params.course_fraction, params.analog_weight)
    by_course = _shares(course.remoteness, params.course_fraction, params.analog_weight)
    out = Prior(np.empty_like(memory.mean), np.empty_like(memory.sd))
    scale = np.empty(len(by_course))
    for t in range(len(scale)):
        first = by_forcing[t] ** 2 * (forcing.remoteness[t] - 1)
        scale[t] = math.sqrt(1 + first + by_course[t] ** 2 * (course.remoteness[t] - 1))
    for j in range(memory.mean.shape[1]):
        for t in range(len(scale)):
            analogs = by_forcing[t] * forcing.mean[t, j] + by_course[t] * course.mean[t, j]
            out.mean[t, j] = (1 - by_forcing[t] - by_course[t]) * memory.mean[t, j] + analogs
            out.sd[t, j] = scale[t] * memory.sd[t, j]
            out.mean[t, 0] -= (by_forcing[t] + by_course[t]) * out.sd[t, j] ** 2 / 2
    return out


@kernel
def anomaly_logp(prior: Prior, anomalies: np.ndarray) -> float:
    """The log density of anomalies (period, component), up to a constant."""
    mean, sd, values = prior.mean.ravel(), prior.sd.ravel(), anomalies.ravel()
    terms = np.empty(len(values))
    for n in range(len(values)):
        terms[n] = -(((values[n] - mean[n]) / sd[n]) ** 2) / 2 - log(sd[n])
    return dot(terms, np.ones(len(terms)))


@kernel
def grid_logp(
    evidence: Evidence,
    memory: Prior,
    forcing: Table,
    course: Table,
    cells: np.ndarray,
    params: RegionParams,
    anomalies: np.ndarray,
) -> np.ndarray:
    """`anomaly_logp` at each of some cells (cell, 3): the two tables' rows, and `n_analogs`."""
    logp = np.empty(len(cells))
    by_forcing = by_course = Average(np.empty((0, 0)), np.empty(0))
    for n in range(len(cells)):
        forcing_row, course_row, n_analogs = cells[n, 0], cells[n, 1], cells[n, 2]
        afresh = n == 0 or n_analogs != cells[n - 1, 2]
        if afresh or forcing_row != cells[n - 1, 0]:
            by_forcing = average(evidence, forcing, forcing_row, n_analogs, params.bandwidth)
        if afresh or course_row != cells[n - 1, 1]:
            by_course = average(evidence, course, course_row, n_analogs, params.bandwidth)
        logp[n] = anomaly_logp(blend(memory, by_forcing, by_course, params), anomalies)
    return logp
