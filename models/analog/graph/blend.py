"""How the analogs join the filters' forecast of the regional anomalies.

    analog[t]  = sum over earlier s of weights[t, s] * remembered[s] - norm[t] - shock variance / 2
    share[t]   = fraction * analog_weight ** max(remoteness[t] / usual remoteness, 1)
    anomaly[t] = memory[t] + sum over both sources of share[t] * (analog[t] - memory[t]) + shock[t]

`norm` is the log of the earlier periods' mean factor, so that only the choice of analogs counts. A
run of years above the levels would otherwise lift every forecast. The sources are the forcing and
the counts' own course. `xp` is as in sites.py.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from envbayes.models.analog.data.search import MIN_REMOTENESS
from envbayes.models.analog.graph.noise import Numeric
from envbayes.models.analog.graph.regions import Memory, RegionParams

# An analog can lend no more than these factors. The rebound after one odd zero would be far more.
MIN_REMEMBERED, MAX_REMEMBERED = math.log(1 / 20), math.log(5)


class Analogs(NamedTuple):
    """What one source says of a period."""

    mean: Numeric  # (zone,)
    remoteness: Numeric  # (1,): the analogs' mean squared distance, or zero if there are none
    found: Numeric  # (1,): one if there are any


def remembered(xp: ModuleType, measured: Numeric) -> Numeric:
    """The anomalies (zone,) that a period lends as an analog, from `Measured.value`."""
    return xp.clip(measured[..., :1] + measured[..., 1:], MIN_REMEMBERED, MAX_REMEMBERED)


def norm(xp: ModuleType, total: Numeric, n_periods: Numeric) -> Numeric:
    """The log mean factor (zone,), from the sum of exp(remembered) over some periods."""
    return xp.log(xp.where(n_periods > 0, total, 1) / xp.maximum(n_periods, 1))


def average(
    xp: ModuleType, anomalies: Numeric, distances: Numeric, n_analogs: Numeric, bandwidth: Numeric
) -> Analogs:
    """Average the normed anomalies (rank, zone) of the nearest `n_analogs` by a Gaussian kernel.

    Their squared `distances` (rank,) are in order, and infinite once the candidates run out.
    """
    used = (distances < np.inf) & (xp.arange(distances.shape[-1]) < n_analogs)
    distances = xp.where(used, distances, 0)
    kernel = used * xp.exp(xp.minimum(distances[..., :1] - distances, 0) / (2 * bandwidth))
    weights = kernel / xp.maximum(kernel.sum(axis=-1, keepdims=True), 1)
    found = 1.0 * used[..., :1]
    remoteness = (weights * distances).sum(axis=-1, keepdims=True) + found * MIN_REMOTENESS
    return Analogs((weights[..., None] * anomalies).sum(axis=-2), remoteness, found)


def shares(
    xp: ModuleType, params: RegionParams, sources: Sequence[Analogs], usual: Sequence[Numeric]
) -> list[Numeric]:
    """The forcing's share (1,) and the course's. `usual` is each one's mean remoteness so far."""
    fractions = 1 - params.course_fraction, params.course_fraction
    return [
        source.found * fraction * params.analog_weight ** xp.maximum(source.remoteness / mean, 1)
        for source, fraction, mean in zip(sources, fractions, usual, strict=True)
    ]


def usual_remoteness(xp: ModuleType, total: Numeric, n_found: Numeric) -> Numeric:
    """The mean remoteness of the periods that had analogs."""
    return xp.maximum(total, MIN_REMOTENESS) / xp.maximum(n_found, 1)


def blend(memory: Memory, sources: Sequence[Analogs], source_shares: Sequence[Numeric]) -> Memory:
    """The forecast with the analogs in it. Near ones narrow the shock, and remote ones widen it."""
    mean, scale = memory.mean, 1
    for source, share in zip(sources, source_shares, strict=True):
        mean = mean + share * (source.mean - memory.mean)
        scale = scale + share**2 * (source.remoteness - 1)
    variances = scale * memory.variances
    # The memory's mean is already lower by half its variance, so that its factor has a mean of 1.
    return Memory(mean - sum(source_shares) * variances.sum(axis=-1, keepdims=True) / 2, variances)
