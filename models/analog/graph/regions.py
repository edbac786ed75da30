"""The regional anomalies: a Kalman filter for all sites together, and one for each zone.

    anomaly[t] = persistence * (1 + momentum) * anomaly[t - 1] - momentum * anomaly[t - 2] + noise
    trend[t]   = damping * trend[t - 1] + noise
    measured   = anomaly[t] + lag * trend[t] - variance / 2 + error

The anomaly's lag-1 correlation is `persistence`, and its variance is `common_variance` or, in a
zone, `process_variance`. Levels fall `lag` years behind a trend, which the trend's term makes up.
Only the first filter has a trend. `xp` is as in sites.py.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from envbayes.models.analog.data.panel import Panel
from envbayes.models.analog.graph.noise import Numeric
from envbayes.models.analog.graph.sites import Measured

MAX_MOVE = 4.0  # in sds: how far one survey can move a filter


class RegionParams(NamedTuple):
    """The parameters of the anomalies and the analogs. Each default switches its term off."""

    persistence: Numeric
    momentum: Numeric
    common_variance: Numeric
    trend_sd: Numeric
    analog_weight: Numeric
    bandwidth: Numeric
    course_fraction: Numeric = 1.0
    process_variance: Numeric = 0.0
    regional_momentum: Numeric = 0.0
    smoothness: Numeric = 1.0


class Regions(NamedTuple):
    """The state of each filter: this period's anomaly, the last one's, and the trend."""

    mean: Numeric  # (1 + zone, 3)
    cov: Numeric  # (1 + zone, 3, 3)


class Dynamics(NamedTuple):
    """The filters' system matrices."""

    variance: Numeric  # (1 + zone,)
    transition: Numeric  # (1 + zone, 3, 3)
    noise_cov: Numeric  # (1 + zone, 3, 3)
    stationary_cov: Numeric  # (1 + zone, 3, 3)


class Memory(NamedTuple):
    """What the filters expect of a period."""

    mean: Numeric  # (zone,): the log factor on its sites' means
    variances: Numeric  # (component,): of the shock's coefficient on each pattern


def dynamics(
    xp: ModuleType, params: RegionParams, trend_damping: Numeric, panel: Panel
) -> Dynamics:
    """The system matrices, from the parameters."""
    is_common = np.eye(1 + len(panel.patterns))[0]
    variance = is_common * params.common_variance + (1 - is_common) * params.process_variance
    momentum = is_common * params.momentum + (1 - is_common) * params.regional_momentum
    trend_variance = is_common * params.trend_sd**2
    persistence, damping = params.persistence, trend_damping**panel.period_years
    zero = 0 * variance

    def matrix(*rows: list[Numeric]) -> Numeric:
        return xp.stack([xp.stack([zero + cell for cell in row], axis=-1) for row in rows], axis=-2)

    fresh = variance * (1 - persistence**2) * (1 - momentum**2)
    lagged = variance * persistence
    return Dynamics(
        variance,
        matrix([persistence * (1 + momentum), -momentum, 0], [1, 0, 0], [0, 0, damping]),
        matrix([fresh, 0, 0], [0, 0, 0], [0, 0, trend_variance * (1 - damping**2)]),
        matrix([variance, lagged, 0], [lagged, variance, 0], [0, 0, trend_variance]),
    )


def start(system: Dynamics) -> Regions:
    """The state before any count."""
    return Regions(0 * system.stationary_cov[..., 0], system.stationary_cov)


def expect(
    xp: ModuleType,
    state: Regions,
    system: Dynamics,
    lag: Numeric,
    smoothness: Numeric,
    panel: Panel,
) -> Memory:
    """The filters' forecast. `lag` is (1,), in years."""
    mean, variance, _ = _forecast(xp, state, system, lag)
    shares = panel.spectrum[1:] ** smoothness
    shares = shares / shares.sum(axis=-1, keepdims=True)
    regional = variance[..., 1:].mean(axis=-1, keepdims=True) * shares
    variances = xp.concatenate([variance[..., :1], regional], axis=-1)
    return Memory(mean[..., :1] + mean[..., 1:], variances)


def update(
    xp: ModuleType, state: Regions, system: Dynamics, lag: Numeric, measured: Measured
) -> Regions:
    """The next period's state."""
    mean, variance, covariance = _forecast(xp, state, system, lag)
    information = measured.information / (1 + variance * measured.information)
    score = information * (measured.value - mean)
    score += measured.shrinkage / (1 + variance * measured.information)
    score /= xp.sqrt(1 + variance * score**2 / MAX_MOVE**2)

    filtered = state.mean + covariance * score[..., None]
    cov = state.cov - _outer(covariance) * information[..., None, None]
    transition = system.transition
    return Regions(
        (transition * filtered[..., None, :]).sum(axis=-1),
        transition @ cov @ transition.mT + system.noise_cov,
    )


def _forecast(
    xp: ModuleType, state: Regions, system: Dynamics, lag: Numeric
) -> tuple[Numeric, Numeric, Numeric]:
    """Each filter's mean and variance of what is measured, and its covariance with the state."""
    loading = xp.stack([0 * lag + 1, 0 * lag, lag], axis=-1)
    covariance = (state.cov * loading[..., None, :]).sum(axis=-1)
    mean = (state.mean * loading).sum(axis=-1) - system.variance / 2
    return mean, (covariance * loading).sum(axis=-1), covariance


def _outer(vectors: Numeric) -> Numeric:
    return vectors[..., :, None] * vectors[..., None, :]
