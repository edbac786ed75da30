"""The correlation exp(-lag / timescale) at irregular times: an AR(1) process in continuous time."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from envbayes.models.calibration.graph.gap_kernels import Tridiagonal, correlate


class Bridge(NamedTuple):
    """The process at some times, given its values at the known times on either side.

    It is weights[0] * x[rows[0]] + weights[1] * x[rows[1]], plus noise of some `variance`.
    """

    rows: np.ndarray  # (2, time)
    weights: np.ndarray  # (2, time)
    variance: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Interpolate (..., known time, column) values."""
        before, after = (values[..., rows, :] for rows in self.rows)
        return self.weights[0, :, None] * before + self.weights[1, :, None] * after


class Autoregression:
    """The process at some sorted `days`, with unit variance.

    x[t + 1] = decay[t] * x[t] + Normal(0, sqrt(innovation[t])),    decay = exp(-step / timescale)

    Attributes
    ----------
    precision, log_det
        The inverse of its correlation matrix, and that matrix's log determinant.
    grad_precision, grad_log_det
        Their derivatives with respect to the log of the timescale.
    """

    def __init__(self, days: np.ndarray, timescale: float) -> None:
        self.days, self.timescale = days, timescale
        steps = _in_timescales(np.diff(days), timescale)
        self.decay, self.innovation = np.exp(-steps), -np.expm1(-2 * steps)
        odds = self.decay**2 / self.innovation
        self.precision = Tridiagonal(1 + _at_both_ends(odds), -self.decay / self.innovation)
        self.log_det = np.log(self.innovation).sum()
        self.grad_precision = Tridiagonal(
            _at_both_ends(2 * steps * odds / self.innovation),
            self.precision.off_diagonal * steps * (1 + 2 * odds),
        )
        self.grad_log_det = -2 * steps @ odds

    def correlate(self, values: np.ndarray) -> np.ndarray:
        """Multiply (time, column) values by the correlation matrix."""
        return correlate(self.decay, np.ascontiguousarray(values))

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Turn (..., time, column) noise that is independent in time into draws of the process."""
        scaled = noise * np.sqrt(np.append(1, self.innovation))[:, None]
        by_time = np.moveaxis(scaled, -2, -1)
        bands = np.array([np.ones(len(self.days)), np.append(-self.decay, 0)])
        series, _ = lapack.dtbtrs(bands, by_time.reshape(-1, len(self.days)).T, "L", diag="U")
        return np.moveaxis(series.T.reshape(by_time.shape), -1, -2)

    def bridge(self, days: np.ndarray) -> Bridge:
        """Condition the process at any `days` on that at the known ones."""
        before = np.searchsorted(self.days, days, "right") - 1
        padded = np.concatenate([[-np.inf], self.days, [np.inf]])
        lags = np.array([days - padded[before + 1], padded[before + 2] - days])
        lags = _in_timescales(lags, self.timescale)
        left, right = -np.expm1(-2 * lags)
        whole = -np.expm1(-2 * lags.sum(axis=0))
        rows = np.array([before, before + 1]).clip(0, len(self.days) - 1)
        return Bridge(rows, np.exp(-lags) * [right, left] / whole, left * right / whole)


def _in_timescales(lags: np.ndarray, timescale: float) -> np.ndarray:
    """Capped where the correlation is nil, as subnormal numbers would slow every product."""
    return np.minimum(lags / timescale, 50)


def _at_both_ends(by_step: np.ndarray) -> np.ndarray:
    """(time,): the sum over the steps that begin or end at each time."""
    total = np.zeros(len(by_step) + 1)
    total[1:] = by_step
    total[:-1] += by_step
    return total
