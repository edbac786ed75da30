"""A smooth curve through a series, which carries on past its ends with a growing variance.

It is daily and yearly harmonics plus a Matern process of smoothness 3/2. That process is Markov in
its value and slope, so all the algebra is banded and takes linear time.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

YEAR = 365.2425
FAR = 1e9  # days


class Curve(NamedTuple):
    """A fitted curve, which can be called at any times. Saved fits store its fields by name.

    Attributes
    ----------
    days
        The series' times, in days, shape (time,).
    frequencies
        The harmonics' cycles per day.
    weights
        The coefficients of the constant, the sines and the cosines.
    states
        The process's posterior mean value and derivative, shape (time, 2). The derivative is per
        length scale.
    end
        The last state's posterior covariance, shape (2, 2).
    reach
        The process's length scale, in days.
    variance
        The process's marginal variance.
    """

    days: np.ndarray
    frequencies: np.ndarray
    weights: np.ndarray
    states: np.ndarray
    end: np.ndarray
    reach: float
    variance: float

    def __call__(self, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean at `days`, and the variance that interpolating or extrapolating adds."""
        knots = np.concatenate([[-FAR], self.days, [FAR]])
        states, after = np.pad(self.states, [(1, 1), (0, 0)]), np.searchsorted(knots, days, "right")
        from_previous, previous_cov = _transition((days - knots[after - 1]) / self.reach)
        to_next, next_cov = _transition((knots[after] - days) / self.reach)
        mean = np.matvec(from_previous, states[after - 1])
        cross_cov = previous_cov @ to_next.mT
        gain = cross_cov @ np.linalg.inv(to_next @ cross_cov + next_cov)
        mean += np.matvec(gain, states[after] - np.matvec(to_next, mean))
        variance = self.variance * (previous_cov - gain @ cross_cov.mT)[:, 0, 0]
        variance += (days > self.days[-1]) * (from_previous @ self.end @ from_previous.mT)[:, 0, 0]
        return _harmonics(days, self.frequencies) @ self.weights + mean[:, 0], variance.clip(min=0)


def smooth(days: np.ndarray, values: np.ndarray, precision: np.ndarray) -> Curve:
    """Fit a smooth curve to a series.

        values[t] = harmonics(days[t]) @ weights + f(days[t]) + error[t]
        cov(f(s), f(t)) = variance * (1 + d) * exp(-d),  d = |s - t| / length_scale
        var(error[t]) = variance * noise / precision[t]

    The weights are fitted by weighted least squares, and the rest by maximum likelihood.

    Parameters
    ----------
    days
        Increasing times, in days, shape (time,).
    values
        Shape (time,).
    precision
        Each value's precision, up to a common factor, shape (time,).

    Returns
    -------
    Curve
        The fitted curve.
    """
    step, span, root = np.median(np.diff(days)), np.ptp(days), np.sqrt(precision)
    cycles: list[float] = []  # per day
    if span >= 3:
        cycles += [1, 2, 3]
    if span >= 1.95 * YEAR:
        cycles += [1 / YEAR, 2 / YEAR]
    frequencies = np.array([cycle for cycle in cycles if cycle * step < 0.49], float)
    design = _harmonics(days, frequencies)
    weights = np.linalg.lstsq(design * root[:, None], values * root, rcond=1e-3)[0]
    residuals, n = values - design @ weights, len(days)

    def posterior(log_params: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, float]:
        """The profile deviance, the states, the last one's unscaled covariance, the variance."""
        length_scale, noise = np.exp(log_params)
        transition, innovation_cov = _transition(np.diff(days, prepend=-FAR) / length_scale)
        diagonal = np.linalg.inv(innovation_cov)
        below = -(diagonal @ transition)[1:]
        diagonal[:-1] -= transition[1:].mT @ below
        diagonal[:, 0, 0] += precision / noise
        bands = np.zeros((4, n, 2))
        for row, column in np.ndindex(2, 2):
            bands[2 + row - column, :-1, column] = below[:, row, column]
            if row >= column:
                bands[row - column, :, column] = diagonal[:, row, column]
        factor = linalg.cholesky_banded(bands.reshape(4, -1), lower=True)
        information = np.column_stack([precision * residuals / noise, np.zeros(n)])
        states = linalg.cho_solve_banded((factor, True), information.ravel()).reshape(n, 2)
        variance = max(information[:, 0] @ (residuals - states[:, 0]) / n, 1e-12)
        log_det = 2 * np.log(factor[0]).sum() + np.linalg.slogdet(innovation_cov)[1].sum()
        last = np.array([[factor[0, -2], 0], [factor[1, -2], factor[0, -1]]])
        deviance = log_det + n * np.log(noise * variance)
        return deviance, states, np.linalg.inv(last @ last.T), variance

    bounds = np.log([[step, min(span, 1000 * np.diff(days).min()) + step], [1e-4, 1e3]])
    starts = [
        [length_scale, noise]
        for length_scale in np.linspace(bounds[0, 0], bounds[0, 1], 5)
        for noise in (-4, 0)
    ]
    best = optimize.minimize(
        lambda log_params: posterior(log_params)[0],
        min(starts, key=lambda log_params: posterior(np.array(log_params))[0]),
        method="Nelder-Mead",
        bounds=bounds,
        options={"xatol": 0.05, "fatol": 0.05},
    ).x
    _, states, end_cov, variance = posterior(best)
    return Curve(days, frequencies, weights, states, end_cov * variance, np.exp(best[0]), variance)


def _harmonics(days: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    angles = 2 * np.pi * np.outer(days, frequencies)
    return np.column_stack([np.ones(len(days)), np.sin(angles), np.cos(angles)])


def _transition(gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The transition matrix and innovation covariance over each gap, both (gap, 2, 2)."""
    transition = np.exp(-gap) * np.array([[1 + gap, gap], [-gap, 1 - gap]])
    value, decay = special.gammainc(3, 2 * gap), np.exp(-2 * gap)
    cross = 2 * gap**2 * decay
    innovation_cov = np.array([[value, cross], [cross, value + 4 * gap * decay]])
    return np.moveaxis(transition, -1, 0), np.moveaxis(innovation_cov, -1, 0)
