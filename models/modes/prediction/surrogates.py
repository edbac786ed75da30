"""Tests for a unit root and for a step, whose null distributions are simulated.

Tables of critical values allow for a constant and a line at most. Here each simulated series loses
the same monthly means, harmonics, events, indices and trend as the fitted ones did.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from envbayes.models.modes.data.patterns import base_months
from envbayes.models.modes.data.regressions import Regressions
from envbayes.models.modes.graph.arma import draw_errors
from envbayes.models.modes.prediction.draws import ModeDraws

N_WALKS = 4000
N_STEP_REPLICATES = 999
BATCH_VALUES = 200_000  # of simulated series, worked on at once
MAX_ADF_LAGS = 12
STEP_MARGIN = 0.05  # the share of the record at each end in which no step is sought


def unit_root_test(regressions: Regressions, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Each mode's augmented Dickey-Fuller statistic, and its p-value among random walks."""
    basis = _basis(regressions)
    n_times = len(basis)
    null = []
    for batch in _batches(np.arange(N_WALKS), n_times):
        walks = rng.normal(size=(len(batch), n_times)).cumsum(axis=1)
        null.append(dickey_fuller(_residuals(_as_fitted(walks, regressions), basis)))
    statistics = dickey_fuller(_residuals(regressions.series, basis))
    n_as_low = (np.concatenate(null) <= statistics[:, None]).sum(axis=1)
    return statistics, (1 + n_as_low) / (1 + N_WALKS)


def dickey_fuller(errors: np.ndarray) -> np.ndarray:
    """For each (series, time) row, the t statistic of `level` in this regression:

        change[t] = level * errors[t - 1] + sum over k of c[k] * change[t - k] + noise

    AIC chooses the number of lags. One Cholesky factor holds the regressions with every number.
    """
    max_lags = min(MAX_ADF_LAGS, errors.shape[1] // 10)
    changes = sliding_window_view(np.diff(errors), max_lags + 1, axis=1)[..., ::-1]
    levels = errors[:, max_lags:-1, None]
    columns = np.concatenate([levels, changes[..., 1:], changes[..., :1]], axis=-1)
    products = columns.mT @ columns
    # A series with no noise, such as a pure wave, would be singular.
    lower = np.linalg.cholesky(products * (1 + 1e-10 * np.eye(max_lags + 2)))

    # Each of these is (series, number of lags).
    n_rows, n_lags = columns.shape[1], np.arange(max_lags + 1)
    scores = lower[:, -1, :-1]
    squares = products[:, -1, -1:] - (scores**2).cumsum(axis=1)
    weights = np.linalg.inv(lower[:, :-1, :-1])[..., 0]
    variances = (weights**2).cumsum(axis=1) * squares / (n_rows - 1 - n_lags)
    statistics = (weights * scores).cumsum(axis=1) / np.sqrt(variances)
    chosen = (n_rows * np.log(squares) + 2 * n_lags).argmin(axis=1)
    return statistics[np.arange(len(errors)), chosen]


def step_test(
    regressions: Regressions, index: int, draws: ModeDraws, rng: np.random.Generator
) -> tuple[int, float]:
    """Where a step fits one mode's errors best, and its p-value among replicates of the fit."""
    basis = _basis(regressions)
    n_times = len(basis)
    (start,), (statistic,) = _best_step(_residuals(regressions.series[[index]], basis), basis)
    n_as_high = 0
    for batch in _batches(draws.evenly_spaced(N_STEP_REPLICATES), n_times):
        errors = np.array([draw_errors(draws.partials[k], draws.p, n_times, rng) for k in batch])
        _, null = _best_step(_residuals(_as_fitted(errors, regressions), basis), basis)
        n_as_high += (null >= statistic).sum()
    return int(start), (1 + n_as_high) / (1 + N_STEP_REPLICATES)


def _best_step(errors: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each (series, time) row, the first time of its best step, and that step's statistic.

    It is the sum of squares that the step explains, over the long-run variance of what it leaves.
    That variance is of AR(1) errors, so that the statistic depends little on their memory.
    """
    n_times = len(basis)
    times = np.arange(n_times)
    in_basis = basis[::-1].cumsum(axis=0)[::-1]  # (start, term): each step's part in the design
    norms = n_times - times - (in_basis**2).sum(axis=1)
    is_inner = np.minimum(times, n_times - times) >= max(STEP_MARGIN * n_times, 2)
    norms = np.where(is_inner & (norms > 1e-6), norms, np.inf)  # an event may be that very step
    sums = errors[:, ::-1].cumsum(axis=1)[:, ::-1]
    starts = (sums**2 / norms).argmax(axis=1)

    sums, norms = sums[np.arange(len(errors)), starts], norms[starts]
    steps = _residuals((times >= starts[:, None]).astype(float), basis)
    rest = errors - (sums / norms)[:, None] * steps
    squares = (rest**2).sum(axis=1)
    memory = (rest[:, 1:] * rest[:, :-1]).sum(axis=1) / squares
    return starts, sums**2 / norms / squares * (1 - memory) / (1 + memory)


def _as_fitted(series: np.ndarray, regressions: Regressions) -> np.ndarray:
    """(series, time) values, as anomalies if the fitted ones are."""
    months, options = regressions.terms.months, regressions.terms.options
    if not options.anomalies:
        return series
    base = base_months(months, options)
    monthly_mean = series @ base.T / base.sum(axis=1).clip(min=1)
    return series - monthly_mean[:, months % 12]


def _basis(regressions: Regressions) -> np.ndarray:
    """(time, term): orthonormal columns that span the design."""
    return np.linalg.qr(regressions.design.to_numpy())[0]


def _residuals(series: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return series - series @ basis @ basis.T


def _batches(items: np.ndarray, n_times: int) -> list[np.ndarray]:
    return np.array_split(items, 1 + len(items) * n_times // BATCH_VALUES)
