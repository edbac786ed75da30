"""Scores of a forecast against what was then observed."""

from dataclasses import dataclass, field

import numpy as np

from envbayes.inference.diagnostics.summary import (
    DEFAULT_PROB,
    interval,
)


@dataclass(frozen=True)
class Prediction:
    """A forecast of several quantities.

    Parameters
    ----------
    mean
        Each quantity's mean, of shape (quantity,).
    draws
        Predictive draws, of shape (quantity, draw).
    """

    mean: np.ndarray
    draws: np.ndarray
    _intervals: dict[float, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def interval(self, prob: float = DEFAULT_PROB) -> np.ndarray:
        """Find each quantity's equal-tailed interval. For counts its ends are whole numbers.

        Parameters
        ----------
        prob
            The probability inside the interval.

        Returns
        -------
        numpy.ndarray
            The lower and upper ends, of shape (2, quantity).
        """
        if prob not in self._intervals:
            self._intervals[prob] = interval(self.draws, prob, axis=1, method="inverted_cdf")
        return self._intervals[prob]

    def scores(self, observed: np.ndarray) -> dict[str, float]:
        """Score the forecast, over the quantities that were observed.

        Parameters
        ----------
        observed
            Each quantity's value, or NaN where it was not observed.

        Returns
        -------
        dict
            `mspe`, `correlation`, `crps` and `coverage_95`.
        """
        seen = np.isfinite(observed)
        mean, truth = self.mean[seen], observed[seen]
        lower, upper = self.interval()[:, seen]
        varies = np.ptp(mean) > 0 and np.ptp(truth) > 0
        return {
            "mspe": float(np.mean((mean - truth) ** 2)),
            "correlation": float(np.corrcoef(mean, truth)[0, 1]) if varies else np.nan,
            "crps": float(
                np.mean([crps(self.draws[n], observed[n]) for n in np.flatnonzero(seen)])
            ),
            "coverage_95": float(np.mean((lower <= truth) & (truth <= upper))),
        }

    def pit(self, observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Find the probability integral transform: each observation's rank among its draws.

        Parameters
        ----------
        observed
            Each quantity's value, or NaN where it was not observed.
        rng
            Breaks ties at random, so that the ranks of calibrated counts are uniform.

        Returns
        -------
        numpy.ndarray
            Values from 0 to 1, or NaN where nothing was observed.
        """
        below = (self.draws < observed[:, None]).sum(axis=1)
        ties = (self.draws == observed[:, None]).sum(axis=1)
        ranks = (below + rng.random(len(observed)) * (ties + 1)) / (self.draws.shape[1] + 1)
        return np.where(np.isfinite(observed), ranks, np.nan)


def crps(draws: np.ndarray, observed: float) -> float:
    """Estimate the continuous ranked probability score, E|X - y| - E|X - X'| / 2.

    Parameters
    ----------
    draws
        Predictive draws X of one quantity.
    observed
        Its value y.

    Returns
    -------
    float
        In the quantity's units. Smaller is better.
    """
    ordered, n = np.sort(draws).astype(float), len(draws)
    half_mean_difference = ordered @ (2 * np.arange(n) - n + 1) / (n * (n - 1))
    return float(np.abs(ordered - observed).mean() - half_mean_difference)
