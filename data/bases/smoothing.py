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
    """Times are in days. `states` is the value and slope at each, in units of the range."""

    days: np.ndarray
    frequencies: np.ndarray
    weights: np.ndarray
    states: np.ndarray
    end: np.ndarray  # the last state's covariance
    reach: float
    variance: float

    def __call__(self, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and the variance that comes of lying between or beyond the series' times."""
        knots = np.concatenate([[-FAR], self.days, [FAR]])
        states, after = np.pad(self.states, [(1, 1), (0, 0)]), np.searchsorted(knots, days, "right")
        (into, early), (onward, late) = (
            _transition(gap / self.reach) for gap in (days - knots[after - 1], knots[after] - days)
        )
        mean = np.matvec(into, states[after - 1])
        shared = early @ onward.mT
        gain = shared @ np.linalg.inv(onward @ shared + late)
        mean += np.matvec(gain, states[after] - np.matvec(onward, mean))
        variance = self.variance * (early - gain @ shared.mT)[:, 0, 0]
        variance += (days > self.days[-1]) * (into @ self.end @ into.mT)[:, 0, 0]
        return _harmonics(days, self.frequencies) @ self.weights + mean[:, 0], variance.clip(min=0)


def smooth(days: np.ndarray, values: np.ndarray, precision: np.ndarray) -> Curve:
    """`precision` is each value's, up to a factor. Range and noise are by maximum likelihood."""
    step, span, root = np.median(np.diff(days)), np.ptp(days), np.sqrt(precision)
    cycles = [*np.arange(1, 4)] * bool(span >= 3) + [1 / YEAR, 2 / YEAR] * bool(span >= 1.95 * YEAR)
    frequencies = np.array([one for one in cycles if one * step < 0.49], float)
    design = _harmonics(days, frequencies)
    weights = np.linalg.lstsq(design * root[:, None], values * root, rcond=1e-3)[0]
    rest, n = values - design @ weights, len(days)

    def posterior(logs: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, float]:
        reach, noise = np.exp(logs)
        onward, spread = _transition(np.diff(days, prepend=-FAR) / reach)
        own = np.linalg.inv(spread)
        below = -(own @ onward)[1:]
        own[:-1] -= onward[1:].mT @ below
        own[:, 0, 0] += precision / noise
        bands = np.zeros((4, n, 2))
        for row, column in np.ndindex(2, 2):
            bands[2 + row - column, :-1, column] = below[:, row, column]
            if row >= column:
                bands[row - column, :, column] = own[:, row, column]
        factor = linalg.cholesky_banded(bands.reshape(4, -1), lower=True)
        pull = np.column_stack([precision * rest / noise, np.zeros(n)])
        states = linalg.cho_solve_banded((factor, True), pull.ravel()).reshape(n, 2)
        variance = max(pull[:, 0] @ (rest - states[:, 0]) / n, 1e-12)
        size = 2 * np.log(factor[0]).sum() + np.linalg.slogdet(spread)[1].sum()
        last = np.array([[factor[0, -2], 0], [factor[1, -2], factor[0, -1]]])
        return size + n * np.log(noise * variance), states, np.linalg.inv(last @ last.T), variance

    bounds = np.log([[step, min(span, 1000 * np.diff(days).min()) + step], [1e-4, 1e3]])
    starts = [
        [reach, noise] for reach in np.linspace(bounds[0, 0], bounds[0, 1], 5) for noise in (-4, 0)
    ]
    best = optimize.minimize(
        lambda logs: posterior(logs)[0],
        min(starts, key=lambda logs: posterior(np.array(logs))[0]),
        method="Nelder-Mead",
        bounds=bounds,
        options={"xatol": 0.05, "fatol": 0.05},
    ).x
    _, states, end, variance = posterior(best)
    return Curve(days, frequencies, weights, states, end * variance, np.exp(best[0]), variance)


def _harmonics(days: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    angles = 2 * np.pi * np.outer(days, frequencies)
    return np.column_stack([np.ones(len(days)), np.sin(angles), np.cos(angles)])


def _transition(gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What is kept of a state over each gap, and the covariance of what is new."""
    kept = np.exp(-gap) * np.array([[1 + gap, gap], [-gap, 1 - gap]])
    value, decay = special.gammainc(3, 2 * gap), np.exp(-2 * gap)
    both = 2 * gap**2 * decay
    new = np.array([[value, both], [both, value + 4 * gap * decay]])
    return np.moveaxis(kept, -1, 0), np.moveaxis(new, -1, 0)
